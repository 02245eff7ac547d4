"""A subject's rows in order, and what the program says of each at given random effects."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.families.tails import Tails
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.prediction.residuals.tails import Description, describe
from memoe_ppl.program.density import Affine, ProgramDensity


class PredictiveTails(NamedTuple):
    """By row: the response's place in its predictive distribution."""

    tails: Tails
    mean: np.ndarray  # of that distribution; NaN where NumPyro knows none
    error: np.ndarray  # the standard error of the normal score, from integration


class RowDistributions(NamedTuple):
    """Every array is [rows, points, K]."""

    log_gate: AnyArray  # the subject's, at each of its rows, where labels belong to subjects
    log_density: AnyArray  # of y, and of the row's further observed sites
    log_subject: AnyArray  # of the subject's further observed sites
    mean: AnyArray
    description: Description
    side: AnyArray

    def take(self, rows: np.ndarray) -> "RowDistributions":
        return jax.tree.map(lambda part: part[rows], self)


def row_distributions(
    target: Target, theta: np.ndarray, subject: np.ndarray, points: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, RowDistributions]]:
    """The distributions at `points` [tasks, Q, q] of e, where each task belongs to a `subject`.

    Yields, for some whole tasks at a time, each row's task and number in ascending order, and
    its distributions.
    """
    for packed, found in target.panel.run(target.bind(_row_distributions, theta), subject, points):
        task = np.broadcast_to(packed.tasks.start + packed.batch.owner, packed.source.shape).ravel()
        row = packed.source.ravel()
        real = np.flatnonzero(row >= 0)
        real = real[np.lexsort((row[real], task[real]))]
        yield task[real], row[real], found.take(real)


@compiled("density")
def _row_distributions(
    density: ProgramDensity, theta: Array, constants: Affine, batch: Batch, points: Array
) -> RowDistributions:
    data = density.data(batch)
    shape = (density.n_experts, len(data.y))

    def at_point(e: Array) -> RowDistributions:
        trace = density.trace(theta, constants, data, e)
        distribution, log_gate = trace["y"]["fn"], density.log_gate(trace, data)
        try:
            mean = distribution.mean
        except NotImplementedError:
            mean = jnp.nan
        log_gate = log_gate[:, data.subject] if density.labels.by_subject else log_gate
        log_density, log_subject = distribution.log_prob(data.y), jnp.zeros(())
        for site in density.further:
            more = trace[site.name]["fn"].log_prob(trace[site.name]["value"])
            more = jnp.broadcast_to(density.on_rows(site, more, batch), shape)
            if site.by_subject:
                log_subject += batch.total(more.reshape(-1, *batch.mask.shape))[:, data.subject]
            else:
                log_density += more
        found = RowDistributions(
            log_gate, log_density, log_subject, mean, *describe(distribution, data.y)
        )
        return jax.tree.map(lambda part: jnp.broadcast_to(part, shape).astype(float).T, found)

    return jax.vmap(at_point, 1, 1)(points)
