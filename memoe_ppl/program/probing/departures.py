"""Where the engine's density would not be NumPyro's own, found by probing the program."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.program import tracing
from memoe_ppl.program.data import Data
from memoe_ppl.program.labels.markov import MarkovLabels
from memoe_ppl.program.tracing import Trace, same

Run = Callable[..., Trace]  # (data, params, e, centre)
_SAME_DENSITY = 1e-6  # constants that a program writes in single precision are nearer


class Departures(NamedTuple):
    flaws: tuple[str, ...]  # each names its site
    reads_root: bool


def find(run: Run, data: Data, params: tracing.Params, e: Array, unchecked: bool) -> Departures:
    """For an `unchecked` density, what the engine would otherwise honour is a flaw too."""
    if "scale_u" in params:  # a Cholesky factor, with no entry at 0
        root = np.asarray(tracing.as_cholesky(jax.device_put(np.tril(params["scale_u"]))))
        root = root + 0.1 * np.tril(np.diag(root)[:, None] + 0 * root, -1)
        params = params | {"scale_u": jax.device_put(root)}
    trace = run(data, params, e)
    factors = tracing.factors(trace)
    flaws = [*_improper_distributions(trace), *_factors_of_data(run, factors, data, params, e)]
    readers = _readers_of_root(run, trace, data, params)
    if unchecked:
        flaws += [
            f"Factor {name!r} counts without its scale. Fit the model again."
            for name in factors
            if trace[name]["scale"] is not None
        ]
        flaws += [
            f"Site {name!r} takes 'scale_u' for Sigma's Cholesky factor, and is given another root "
            "of Sigma. Fit the model again."
            for name in readers
        ]
    if "scale_u" in params and factors:
        # Even a prior that sees only Sigma is a density of its Cholesky factor.
        wider = tracing.factors(run(data, params | {"scale_u": _stretched(params["scale_u"])}, e))
        readers += [n for n, value in factors.items() if not same(value, wider[n])]
    return Departures(tuple(flaws), bool(readers) and not unchecked)


def _stretched(root: Array) -> Array:
    """With other variances and other correlations."""
    return root * (2 + jnp.arange(root.size).reshape(root.shape))


def _improper_distributions(trace: Trace) -> Iterator[str]:
    if isinstance(gate := trace["expert"]["fn"], MarkovLabels):
        total = np.asarray(gate.transition).sum(-1)
    else:
        total = np.exp(np.asarray(tracing.log_prob(trace["expert"]))).sum(0)
    if (np.abs(total - 1) > _SAME_DENSITY).any():
        yield (
            "Site 'expert' has probabilities that do not sum to 1. Give it logits=, or declare "
            "them with constraint=constraints.simplex."
        )
    if "u" in trace and trace["u"]["value"].size:
        location, root = map(np.asarray, tracing.location_and_root(trace["u"]["fn"]))
        inverse = np.linalg.pinv(root) if np.isfinite(root).all() else root * np.nan
        e = (inverse * (np.asarray(trace["u"]["value"]) - location)[:, None]).sum(-1)
        normal = -0.5 * (np.square(e) + np.log(2 * np.pi)).sum(-1) - np.linalg.slogdet(root)[1]
        if (np.abs(np.asarray(tracing.log_prob(trace["u"])) - normal) > _SAME_DENSITY).any():
            yield (
                "Site 'u' has another density than the normal one of its location and scale. Use "
                "NumPyro's own class, and a scale_tril with constraint=constraints.lower_cholesky."
            )


def _factors_of_data(
    run: Run, before: dict[str, Array], data: Data, params: tracing.Params, e: Array
) -> Iterator[str]:
    """The engine sees the data in pieces, and takes a factor once."""
    if not before:
        return
    rows = len(data.y) // 2
    fewer = jax.tree.map(lambda part: part[: rows + len(part) - len(data.y)], data)
    moved = jax.tree.map(lambda part: 1.5 * part + 1 if part.dtype.kind == "f" else part, data)
    traces = [run(fewer, params, e[: rows + 1]), run(moved, params, e), run(data, params, 1 - e)]
    for name, value in before.items():
        if not all(same(value, tracing.factors(other)[name]) for other in traces):
            yield (
                f"Factor {name!r} depends on the data, on their size, on u or on the labels, but a "
                "factor is a prior on the parameters alone. Compute what it needs of the data "
                "beforehand, and let the program close over it."
            )


def _readers_of_root(run: Run, trace: Trace, data: Data, params: tracing.Params) -> list[str]:
    """The sites that change, at the same u, when another root of the same Sigma is given."""
    if not np.size(params.get("scale_u", [])):
        return []
    q, u = len(params["scale_u"]), trace["u"]["value"] if "u" in trace else None
    turn = -np.linalg.qr(np.random.default_rng(0).normal(size=(q, q)))[0] if q > 1 else -np.eye(1)

    def outputs(trace: Trace) -> dict[str, Array]:
        found = {n: tracing.log_prob(s) for n, s in trace.items() if s["type"] == "sample"}
        if u is not None:
            location, root = tracing.location_and_root(trace["u"]["fn"])
            found["u"] = jnp.append(location, root @ root.mT)
        return found | {n: s["value"] for n, s in trace.items() if s["type"] == "deterministic"}

    before, after = (
        outputs(run(data, params | {"scale_u": params["scale_u"] @ by}, None, u))
        for by in (np.eye(q), turn)
    )
    return [name for name in before if not same(before[name], after[name])]
