"""The groups of an InferenceData."""

import numpy as np
import pandas as pd
import xarray as xr

from memoe_ppl.arviz_lines import LARGEST_K, breaks_ties, pareto_k
from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.design.limits import check_choice, check_count
from memoe_ppl.errors import ApproximationWarning, warn
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import dimensions, jacobians, values
from memoe_ppl.estimation.uncertainty.standard_errors import check_kind
from memoe_ppl.results.arviz import arrangement
from memoe_ppl.results.arviz.verdict import judge
from memoe_ppl.results.tables.estimates import coordinates
from memoe_ppl.running import one_blas_thread
from memoe_ppl.sampling.draws import parameters, responses, subjects
from memoe_ppl.sampling.priors import PRIOR_SD, Prior
from memoe_ppl.untyped import TableLike

_SAMPLE = ("chain", "draw")
_ROUGHEST = 0.25  # the deviation of the sampler's error in log-likelihood that the draws can bear
_RESAMPLED = (
    "importance resampling from a heavy-tailed proposal, adapted from the normal approximation; "
    "not MCMC"
)
_NORMAL = "normal, on the unconstrained scale; independent draws, not MCMC"
_UNITS = {
    "subject": "y is each subject's marginal log-likelihood, but posterior_predictive is by row. "
    "So loo_pit, loo_metrics and their like do not apply. For those, use "
    "to_inference_data(pointwise='row').",
    "row": "y is each row's log density given its subject's other rows. The posterior_predictive "
    "of a row is drawn given those too. For checks of whole series, use pointwise='subject'.",
}


def check_pointwise(solution: Solution, pointwise: str) -> None:
    check_choice("pointwise", pointwise, tuple(_UNITS))
    if pointwise == "row":
        solution.problem.density.refuse_ordered_rows("pointwise='row'")


def groups(
    solution: Solution,
    count: int,
    seed: int,
    new: TableLike,
    kind: str,
    progress: bool | None,
    pointwise: str = "subject",
) -> dict[str, xr.Dataset]:
    """Every group: from the posterior for the kind "model", and otherwise from a normal
    distribution."""
    count, kind = check_count("draws", count), check_kind(kind, "covariance")
    check_pointwise(solution, pointwise)
    if new is not None:
        solution.problem.density.refuse_ordered_rows("new=")
    rng = np.random.default_rng(seed)
    design = None if new is None else solution.encoder.encode(new)
    if kind != "model":
        return _normal_groups(solution, count, kind, rng, progress, pointwise, design)
    prior = Prior.of(solution, PRIOR_SD)
    with one_blas_thread():
        sample = parameters.posterior_sample(solution, count, rng, progress)
    found, total = _groups(solution, sample.draws, 1, rng, progress, pointwise, design)
    found |= _prior_groups(solution, sample.draws, 1, rng, pointwise, prior)
    verdict = judge(solution, sample)
    found["posterior"].attrs |= _attrs(solution, kind, _RESAMPLED) | verdict.attrs
    if verdict.flaw:
        warn(
            f"The draws follow the posterior poorly ({verdict.flaw}), above all in "
            f"{', '.join(verdict.at_fault)}. Treat the draws and ArviZ's LOO as rough. Use "
            "fit.nuts() for the posterior, and fit.loo(), which needs no draws.",
            ApproximationWarning,
        )
    checked = total + prior.log_density(sample.draws)
    if not (error := np.std(checked - sample.pool.log_density[sample.chosen])) < _ROUGHEST:
        warn(
            f"The draws were weighted by a log-likelihood that errs by {error:.2g}, since some "
            "subjects' random effects are hard to integrate. Check them with fit.nuts().",
            ApproximationWarning,
        )
    return found


def groups_of(
    solution: Solution,
    thetas: np.ndarray,
    chains: int,
    rng: np.random.Generator,
    progress: bool | None,
    pointwise: str = "subject",
    prior: Prior | None = None,
) -> dict[str, xr.Dataset]:
    """Every group, for draws from the posterior under `prior` or the default, chain after chain."""
    found, _ = _groups(solution, thetas, chains, rng, progress, pointwise, None)
    return found | _prior_groups(
        solution, thetas, chains, rng, pointwise, prior or Prior.of(solution, PRIOR_SD)
    )


def saved_groups(
    solution: Solution, draws: int, seed: int, complete: bool
) -> dict[str, xr.Dataset]:
    """What a saved fit holds for ArviZ."""
    if complete:
        return groups(solution, draws, seed, None, "model", None)
    count, rng = check_count("draws", draws), np.random.default_rng(seed)
    thetas, _ = parameters.normal_draws(solution, count, rng, "model")
    posterior = parameter_group(solution, thetas, 1)
    posterior.attrs |= _attrs(solution, "model", _NORMAL)
    return {"posterior": posterior, **data_groups(solution)}


def _normal_groups(
    solution: Solution,
    count: int,
    kind: str,
    rng: np.random.Generator,
    progress: bool | None,
    pointwise: str,
    new: Design | None,
) -> dict[str, xr.Dataset]:
    """The only prior that bears on these draws is the fit's own, on the gate."""
    thetas, log_proposal = parameters.normal_draws(solution, count, rng, kind)
    found, total = _groups(solution, thetas, 1, rng, progress, pointwise, new)
    penalties = np.array([solution.objective.penalty(theta)[0] for theta in thetas])
    k = pareto_k(total - penalties - log_proposal)
    found["posterior"].attrs |= _attrs(solution, kind, _NORMAL) | {"pareto_k": k}
    if k > LARGEST_K:
        warn(
            f"The normal approximation to the posterior is poor (Pareto k = {k:.2f}, over 0.7). "
            "Treat the draws and LOO as rough, and check with fit.nuts().",
            ApproximationWarning,
        )
    if solution.problem.spec.gate_prior_sd and "alpha" in found["posterior"]:
        found["prior"] = _prior(solution, Prior.of(solution, PRIOR_SD), count, rng)[["alpha"]]
    return found


def _attrs(solution: Solution, kind: str, approximation: str) -> dict[str, str | int]:
    return {
        "inference_library": "memoe_ppl",
        "approximation": approximation,
        "covariance": kind,
        "directions_held_fixed": solution.covariances.flat.shape[1],
    }


def _groups(
    solution: Solution,
    thetas: np.ndarray,
    chains: int,
    rng: np.random.Generator,
    progress: bool | None,
    pointwise: str,
    new: Design | None,
) -> tuple[dict[str, xr.Dataset], np.ndarray]:
    """All groups but the prior's, and each draw's log-likelihood."""
    design, objective = solution.design, solution.objective
    coords = {"subject": labels(design.subject_ids), "row": _row_labels(design)}

    def group(array: np.ndarray, dim: str) -> xr.Dataset:
        own = _sample_coords(len(thetas), chains) | {dim: coords[dim]}
        return xr.Dataset({"y": ((*_SAMPLE, dim), _by_chain(array, chains))}, own)

    posterior, found = parameter_group(solution, thetas, chains), data_groups(solution)
    with one_blas_thread():
        units = subjects.by_subject(objective, solution.theta, thetas, rng, progress)
        if solution.problem.density.n_random:
            u = _by_chain(responses.effects(solution, thetas, units), chains)
            terms = list(solution.encoder.random_terms)
            posterior["u"] = ((*_SAMPLE, "subject", "random_term"), u)
            posterior = posterior.assign_coords(subject=coords["subject"], random_term=terms)
        if pointwise == "subject":
            log_likelihood = units.log_marginal * design.weights
            y = responses.responses(solution, design, thetas, units, rng, progress)
        else:
            # ArviZ weights a draw by 1 / p(y_ij | the other rows, theta). That takes the row out
            # of theta only, so the effects behind its replicate must not have seen it.
            others = subjects.without_each_row(objective, solution.theta, thetas, rng, progress)
            log_likelihood = units.log_marginal[:, design.subject] - others.log_marginal
            log_likelihood *= solution.row_weights
            alone = take_rows(design, *2 * [np.arange(len(design.y))])
            y = responses.responses(solution, alone, thetas, others, rng, progress)
        if new is not None:
            coords["new_row"] = labels(new.index)
            y_new = responses.predictions(solution, new, thetas, units, rng, progress)
            found["predictions"] = group(y_new, "new_row")
            found["predictions_constant_data"] = _constants(solution, new, "new_row", "new_subject")
    if not design.measured.all():
        y, coords["row"] = y[:, design.measured], coords["row"][design.measured]
        if pointwise == "row":
            log_likelihood = log_likelihood[:, design.measured]
    drawn = {
        "posterior": arrangement.with_axes_in_order(posterior),
        "posterior_predictive": group(_as_response(solution, y), "row"),
        "log_likelihood": group(log_likelihood, pointwise).assign_attrs(note=_UNITS[pointwise]),
    }
    found = drawn | found
    if pointwise == "subject":
        found["posterior_predictive"] = arrangement.unpaired(found["posterior_predictive"])
    elif (limits := _limits(solution)) is not None and not breaks_ties():
        found = arrangement.untied(found, limits, rng)
    found = arrangement.in_order_of_labels(found, not solution.encoder.formulas.subject_column)
    return found, units.log_marginal @ design.weights


def _limits(solution: Solution) -> np.ndarray | None:
    """[rows with y, 2]; where a continuous response has a probability."""
    density, design = solution.problem.density, solution.design
    if density.mass_at_zero:
        return np.tile([0, np.inf], (design.measured.sum(), 1))
    return design.bounds[design.measured] if density.censored else None


def _prior_groups(
    solution: Solution,
    thetas: np.ndarray,
    chains: int,
    rng: np.random.Generator,
    pointwise: str,
    prior: Prior,
) -> dict[str, xr.Dataset]:
    found = {"prior": _prior(solution, prior, len(thetas), rng)}
    # Power-scaling needs log_prior. It would be wrong by row, where the terms do not add up to
    # the likelihood.
    if pointwise == "subject":
        density = _by_chain(prior.log_density(thetas), chains)
        coords = _sample_coords(len(thetas), chains)
        found["log_prior"] = xr.Dataset({"parameters": (_SAMPLE, density)}, coords)
    return found


def _prior(solution: Solution, prior: Prior, count: int, rng: np.random.Generator) -> xr.Dataset:
    drawn = parameters.prior_sample(solution, prior, count, rng)
    if isinstance(drawn, np.ndarray):
        return parameter_group(solution, drawn, 1).assign_attrs(prior_sd=prior.sd)
    verdict = judge(solution, drawn)
    if verdict.flaw:
        warn(
            f"The group 'prior' follows the program's factors poorly ({verdict.flaw}), above all "
            f"in {', '.join(verdict.at_fault)}. The other groups do not depend on it.",
            ApproximationWarning,
        )
    return parameter_group(solution, drawn.draws, 1).assign_attrs(verdict.attrs, prior_sd=prior.sd)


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
    group = xr.Dataset(variables, coords | _sample_coords(len(thetas), chains))
    return arrangement.with_axes_in_order(group)


def data_groups(solution: Solution) -> dict[str, xr.Dataset]:
    """Their rows are those that have y."""
    design, rows = solution.design, np.flatnonzero(solution.design.measured)
    y = _as_response(solution, design.y[rows])
    observed = xr.Dataset({"y": ("row", y)}, {"row": _row_labels(design)[rows]})
    observed["y"].attrs["long_name"] = solution.encoder.response_name
    return {
        "observed_data": observed,
        "constant_data": _constants(solution, design, "row", "subject").isel(row=rows),
    }


def _constants(solution: Solution, design: Design, row: str, subject: str) -> xr.Dataset:
    encoder, ids = solution.encoder, labels(design.subject_ids)
    matrices = {
        "x": (row, "term", design.x, encoder.terms),
        "z": (row, "random_term", design.z, encoder.random_terms),
        "gate": (row, "gate_term", design.gate, encoder.gate_terms),
        "w": (subject, "mean_term", design.w, encoder.mean_terms),
        "covariates": (row, "covariate", design.covariates, encoder.covariate_terms),
        "observed": (row, "observed_column", design.observed, encoder.formulas.all_observed),
        "bounds": (row, "bound", design.bounds, range(design.bounds.shape[1])),
    }
    variables: dict[str, object] = {
        "subject_of_row": (row, ids[design.subject]),
        "offset": (row, design.offset.copy()),
        "weight": (subject, design.weights.copy()),
    }
    coords = {row: _row_labels(design), subject: ids}
    for name, (first, second, matrix, terms) in matrices.items():
        if terms and matrix.shape[1]:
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


def _as_response(solution: Solution, y: np.ndarray) -> np.ndarray:
    return np.asarray(y, int if solution.problem.density.discrete else float)


def _by_chain(array: np.ndarray, chains: int) -> np.ndarray:
    array = np.asarray(array)
    return array.reshape(chains, len(array) // chains, *array.shape[1:])


def _sample_coords(count: int, chains: int) -> dict[str, np.ndarray]:
    return {"chain": np.arange(chains), "draw": np.arange(count // chains)}
