"""A subject's rows in order, and what the program says of each at given random effects."""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from memoe_ppl.errors import DataError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.program.data import Data
from memoe_ppl.program.density import Affine, ProgramDensity
from memoe_ppl.program.labels.process import LabelPrior

T = TypeVar("T")
Question = Callable[[dist.Distribution, Data], T]  # put to the distribution of y in compiled code


class RowDistributions(NamedTuple, Generic[T]):
    """Every array is [rows, points, K]; a transition has a further axis for the label before."""

    prior: LabelPrior  # a subject's gate is at each of its rows
    log_density: AnyArray  # of y, and of the row's further observed sites
    log_subject: AnyArray  # of the subject's further observed sites
    answer: T

    def take(self, rows: np.ndarray) -> "RowDistributions[T]":
        return jax.tree.map(lambda part: part[rows], self)


def in_order(solution: Solution, time: np.ndarray | None) -> np.ndarray:
    """The rows subject by subject: by `time`, by the model's own, and then as in the table."""
    design, widths = solution.design, solution.problem.density.widths
    own = [widths.times(design.covariates)] if widths.time else []
    order = np.lexsort((*own, *([] if time is None else [time]), design.subject))
    if own and not np.array_equal(order, np.lexsort((*own, design.subject))):
        raise DataError(
            f"This model reads each subject's rows in the order of {widths.time}, and time= gives "
            "another. Leave it out, or give that column."
        )
    return order


def row_distributions(
    question: Question[T],
    target: Target,
    theta: np.ndarray,
    subject: np.ndarray,
    points: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray, RowDistributions[T]]]:
    """The distributions at `points` [tasks, Q, q] of e, where each task belongs to a `subject`.

    Yields, for some whole tasks at a time, each row's task and number in ascending order, and
    its distributions.
    """
    kernel = target.bind(_row_distributions, theta)
    for packed, found in target.panel.run(lambda *given: kernel(*given, question), subject, points):
        task = np.broadcast_to(packed.tasks.start + packed.batch.owner, packed.source.shape).ravel()
        row = packed.source.ravel()
        real = np.flatnonzero(row >= 0)
        real = real[np.lexsort((row[real], task[real]))]
        yield task[real], row[real], found.take(real)


@compiled("density", "question")
def _row_distributions(
    density: ProgramDensity,
    theta: Array,
    constants: Affine,
    batch: Batch,
    points: Array,
    question: Question[T],
) -> RowDistributions[T]:
    data = density.data(batch)
    shape = (density.n_experts, len(data.y))

    def by_row(part: Array) -> Array:
        return jnp.broadcast_to(part, jnp.broadcast_shapes(jnp.shape(part), shape)).astype(float).T

    def at_point(e: Array) -> RowDistributions[T]:
        trace = density.trace(theta, constants, data, e)
        distribution, prior = trace["y"]["fn"], density.label_prior(trace, data)
        prior = prior._replace(log_gate=density.labels.of_rows(prior.log_gate, data))
        log_density, log_subject = distribution.log_prob(data.y), jnp.zeros(())
        for site in density.further:
            more = trace[site.name]["fn"].log_prob(trace[site.name]["value"])
            more = jnp.broadcast_to(density.on_rows(site, more, batch), shape)
            if site.by_subject:
                log_subject += batch.total(more.reshape(-1, *batch.mask.shape))[:, data.subject]
            else:
                log_density += more
        found = RowDistributions(prior, log_density, log_subject, question(distribution, data))
        return jax.tree.map(by_row, found)

    return jax.vmap(at_point, 1, 1)(points)
