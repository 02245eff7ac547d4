"""The groups of an InferenceData, from a normal approximation at the estimate."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from memoe_ppl.design import Design, match_ids
from memoe_ppl.design.limits import check_count
from memoe_ppl.errors import ApproximationWarning, DataError, warn
from memoe_ppl.estimation.parameters import dimensions, jacobians, values
from memoe_ppl.estimation.solution import Solution
from memoe_ppl.estimation.uncertainty import check_kind, covariance_of
from memoe_ppl.inference.integration.quadrature import Accuracy, integrate_in_parts
from memoe_ppl.prediction import replicates
from memoe_ppl.prediction.history import gather_past
from memoe_ppl.results.arviz_lines import pareto_k
from memoe_ppl.results.estimates import coordinates
from memoe_ppl.running import one_blas_thread, progress_bar

_SAMPLE = ("chain", "draw")
_FOR_DRAWS = Accuracy(3e-3, 5, 1e-5)


class Draws(NamedTuple):
    """Parameters and what goes with them; the leading axis runs over draws."""

    theta: np.ndarray
    e: np.ndarray  # [draws, S, q]
    log_likelihood: np.ndarray  # [draws, S]


def normal_draws(
    solution: Solution, count: int, rng: np.random.Generator, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of theta, and their log density up to a constant."""
    covariance = covariance_of(solution, check_kind(kind, "covariance"))
    if np.isnan(covariance).any():
        raise DataError("There are too few subjects for a sandwich. Use covariance='model'.")
    sizes, axes = np.linalg.eigh(covariance)
    used = sizes > 1e-24 * sizes[-1]
    noise = rng.normal(size=(check_count("draws", count), len(sizes))) @ axes * used
    deviations = (noise * np.sqrt(sizes * used)) @ (solution.narrowing @ axes).T
    return solution.theta + deviations, -0.5 * (noise**2).sum(1)


def with_subjects(
    solution: Solution, thetas: np.ndarray, rng: np.random.Generator, progress: bool | None
) -> Draws:
    """For each theta, every subject's marginal log-likelihood and a draw of its effects."""
    effects, log_likelihood = [], []
    with one_blas_thread(), progress_bar(progress, "Drawing", len(thetas)) as bar:
        for theta in thetas:
            parts = integrate_in_parts(solution.objective.target, theta, _FOR_DRAWS)
            log_likelihood.append(np.concatenate([part.log_marginal for part in parts]))
            effects.append(np.concatenate([replicates.draw_effects(p.nodes, rng) for p in parts]))
            bar.update()
    return Draws(thetas, np.array(effects), np.array(log_likelihood))


def importance_k(solution: Solution, draws: Draws, log_proposal: np.ndarray) -> float:
    """Pareto k of posterior over approximation; the prior is flat but for the gate's."""
    penalties = np.array([solution.objective.penalty(theta)[0] for theta in draws.theta])
    return pareto_k(draws.log_likelihood @ solution.design.weights - penalties - log_proposal)


def groups(
    solution: Solution, count: int, seed: int, new: Any, kind: str, progress: bool | None
) -> dict[str, xr.Dataset]:
    rng = np.random.default_rng(seed)
    design = None if new is None else solution.encoder.encode(new)
    thetas, log_proposal = normal_draws(solution, count, rng, kind)
    draws = with_subjects(solution, thetas, rng, progress)
    found = subject_groups(solution, draws, 1, rng, design)
    k = importance_k(solution, draws, log_proposal)
    found["posterior"].attrs |= approximation_attrs(solution, kind) | {"pareto_k": k}
    if k > 0.7:
        warn(
            f"The normal approximation to the posterior is poor (Pareto k = {k:.2f}, over 0.7). "
            "Treat the draws and LOO as rough, and check with fit.nuts().",
            ApproximationWarning,
        )
    return found


def approximation_attrs(solution: Solution, kind: str) -> dict[str, Any]:
    return {
        "inference_library": "memoe_ppl",
        "approximation": "normal, on the unconstrained scale; independent draws, not MCMC",
        "covariance": kind,
        "directions_held_fixed": solution.covariances.flat.shape[1],
    }


def parameter_group(solution: Solution, thetas: np.ndarray, chains: int) -> xr.Dataset:
    """Parameters that are empty or wholly fixed are left out."""
    drawn, slopes = values(solution.problem, thetas), jacobians(solution.problem, thetas[0])
    variables = {
        name: ((*_SAMPLE, *dims), _by_chain(drawn[name], chains))
        for name, dims in dimensions(solution.problem).items()
        if slopes[name].any()
    }
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {dim: labels for dim, labels in coordinates(solution).items() if dim in used}
    return xr.Dataset(variables, coords | _sample_coords(len(thetas), chains))


def data_groups(solution: Solution) -> dict[str, xr.Dataset]:
    design = solution.design
    observed = xr.Dataset(
        {"y": ("row", _as_response(solution, design.y))}, {"row": _row_labels(design)}
    )
    observed["y"].attrs["long_name"] = solution.encoder.response_name
    return {
        "observed_data": observed,
        "constant_data": _constants(solution, design, "row", "subject"),
    }


def subject_groups(
    solution: Solution,
    draws: Draws,
    chains: int,
    rng: np.random.Generator,
    new: Design | None = None,
) -> dict[str, xr.Dataset]:
    """Every group, for draws from any source."""
    design, problem = solution.design, solution.problem
    target, sample = problem.program_target(design), _sample_coords(len(draws.theta), chains)
    subjects = {"subject": labels(design.subject_ids)}

    def group(array: Any, dim: str, coords: dict[str, Any]) -> xr.Dataset:
        return xr.Dataset({"y": ((*_SAMPLE, dim), _by_chain(array, chains))}, sample | coords)

    pairs = list(zip(draws.theta, draws.e, strict=True))
    classes = [replicates.draw_classes(target, theta, e, rng) for theta, e in pairs]
    y = [
        replicates.draw_responses(target, *pair, c, rng)
        for pair, c in zip(pairs, classes, strict=True)
    ]
    posterior = parameter_group(solution, draws.theta, chains)
    if problem.density.n_random:
        u = [replicates.effects_in_units(target, theta, e) for theta, e in pairs]
        posterior["u"] = ((*_SAMPLE, "subject", "random_term"), _by_chain(u, chains))
        posterior = posterior.assign_coords(
            subjects | {"random_term": list(solution.encoder.random_terms)}
        )
    found = {
        "posterior": posterior,
        "posterior_predictive": group(
            _as_response(solution, y), "row", {"row": _row_labels(design)}
        ),
        "log_likelihood": group(draws.log_likelihood * design.weights, "subject", subjects),
    }
    if new is not None:
        y_new = _predictions(solution, new, pairs, classes, rng)
        found["predictions"] = group(y_new, "new_row", {"new_row": labels(new.index)})
        constants = _constants(solution, new, "new_row", "new_subject")
        found["predictions_constant_data"] = constants
    return found | data_groups(solution)


def _predictions(
    solution: Solution,
    new: Design,
    pairs: list[Any],
    classes: list[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    y = np.full((len(pairs), len(new.index)), np.nan)
    if not len(new.y):
        return y
    gather_past(solution, new, True, None)  # for its checks
    known = match_ids(solution.design.subject_ids, new.subject_ids)
    target = solution.problem.program_target(new)
    for draw, (theta, e) in enumerate(pairs):
        effects = np.where(known[:, None] >= 0, e[known], rng.normal(size=e[known].shape))
        label = np.where(known >= 0, classes[draw][known], -1)
        y[draw, new.rows] = replicates.draw_responses(target, theta, effects, label, rng)
    return y


def _constants(solution: Solution, design: Design, row: str, subject: str) -> xr.Dataset:
    encoder, ids = solution.encoder, labels(design.subject_ids)
    matrices = {
        "x": (row, "term", design.x, encoder.terms),
        "z": (row, "random_term", design.z, encoder.random_terms),
        "gate": (row, "gate_term", design.gate, encoder.gate_terms),
        "w": (subject, "mean_term", design.w, encoder.mean_terms),
        "covariates": (row, "covariate", design.covariates, encoder.covariate_terms),
    }
    variables: dict[str, Any] = {
        "subject_of_row": (row, ids[design.subject]),
        "offset": (row, design.offset.copy()),
        "weight": (subject, design.weights.copy()),
    }
    coords = {row: _row_labels(design), subject: ids}
    for name, (first, second, matrix, terms) in matrices.items():
        if terms:
            variables[name], coords[second] = ((first, second), matrix.copy()), np.array(terms)
    return xr.Dataset(variables, coords)


def labels(index: pd.Index) -> np.ndarray:
    """The user's labels in a form that netCDF holds; positions if they do not tell rows apart."""
    if isinstance(index, pd.MultiIndex) or index.hasnans or not index.is_unique:
        return np.arange(len(index))
    plain = np.asarray(index.to_numpy())
    if plain.dtype.kind in "iuf":
        return plain
    text = np.array([str(label) for label in index])
    return text if len(set(text)) == len(text) else np.arange(len(index))


def _row_labels(design: Design) -> np.ndarray:
    return labels(design.index)[design.rows]


def _as_response(solution: Solution, y: Any) -> np.ndarray:
    return np.array(y, int if solution.problem.density.support in ("count", "binary") else float)


def _by_chain(array: Any, chains: int) -> np.ndarray:
    array = np.asarray(array)
    return array.reshape(chains, len(array) // chains, *array.shape[1:])


def _sample_coords(count: int, chains: int) -> dict[str, np.ndarray]:
    return {"chain": np.arange(chains), "draw": np.arange(count // chains)}


def saved_groups(
    solution: Solution, draws: int, seed: int, complete: bool
) -> dict[str, xr.Dataset]:
    """What a saved fit holds for ArviZ."""
    if complete:
        return groups(solution, draws, seed, None, "model", None)
    thetas, _ = normal_draws(solution, draws, np.random.default_rng(seed), "model")
    posterior = parameter_group(solution, thetas, 1)
    posterior.attrs |= approximation_attrs(solution, "model")
    return {"posterior": posterior, **data_groups(solution)}
