"""Full Bayes by NUTS on the parameters and the random effects, with the labels summed out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from memoe_ppl import arviz_lines
from memoe_ppl.design.limits import check_count
from memoe_ppl.errors import DataError, warn
from memoe_ppl.estimation.diagnosis.findings import Finding
from memoe_ppl.estimation.fitting.relabel import nearest_order, reordered
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import dimensions, values
from memoe_ppl.results.arviz import inference_data
from memoe_ppl.results.tables.estimates import coordinates, entry_name, remarks, standard_errors
from memoe_ppl.running import one_blas_thread
from memoe_ppl.sampling.nuts.chains import run_chains
from memoe_ppl.sampling.nuts.mixing import check_run, check_shares
from memoe_ppl.sampling.priors import Prior

_GATE_ROWS = 2000  # from which the experts' shares in a draw are judged


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from NUTS, set beside the fit that they started from.

    The priors are independent normals on the standardised parameters, so they scale with the
    data. With s the residual deviation of one plain regression: coefficients have deviation
    ``prior_sd * s`` about that regression's; log(sigma / s) and the entries of Sigma's root, in
    units of s, have a quarter of `prior_sd`; the gate keeps the fit's prior (`prior_sd` if it had
    none); a program's own unconstrained parameters have `prior_sd`. Its factors multiply all that,
    and are the whole prior of the constrained entries that they read.

    Attributes
    ----------
    inference_data
        The groups of `Fit.to_inference_data`, and ``sample_stats``.
    table
        For each parameter: the fit's estimate and model-based standard error, the posterior's mean
        and deviation, their ``shift`` (in standard errors) and ``ratio``, R-hat and bulk ESS.
    divergences
        The number of divergent transitions after warm-up.
    notes
        The warnings of this run, such as that chains sit in different modes.
    """

    inference_data: object
    table: pd.DataFrame
    divergences: int
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.4g}".format)
        return "\n".join([f"NUTS, {self.divergences} divergences", table, *self.notes])


def sample(
    solution: Solution,
    findings: list[Finding],
    draws: int,
    warmup: int,
    chains: int,
    seed: int,
    prior_sd: float,
    pointwise: str,
    progress: bool | None,
) -> Posterior:
    for name, count in {"draws": draws, "warmup": warmup, "chains": chains}.items():
        check_count(name, count)
    if not 0 < prior_sd < np.inf:
        raise DataError(f"prior_sd must be a positive number, not {prior_sd!r}.")
    inference_data.check_pointwise(solution, pointwise)
    rng, prior = np.random.default_rng(seed), Prior.of(solution, prior_sd)
    with one_blas_thread():
        run = run_chains(solution, prior, draws, warmup, chains, rng, progress)
        drawn = np.concatenate(run.theta)
        pairs = zip(drawn, _shares(solution, drawn), strict=True)
        aligned = np.array([_align(solution, *pair) for pair in pairs])
    groups = inference_data.groups_of(solution, aligned, chains, rng, progress, pointwise, prior)
    groups["posterior"].attrs |= {"inference_library": "memoe_ppl", "sampler": "NUTS"}
    by_chain = {name: (("chain", "draw"), stat) for name, stat in run.stats.items()}
    groups["sample_stats"] = xr.Dataset(
        by_chain, {d: groups["posterior"][d] for d in ("chain", "draw")}
    )
    table = _table(solution, findings, aligned, chains)
    with one_blas_thread():
        troubles = [*check_shares(solution, _shares(solution, aligned))]
        troubles += check_run(solution, run, aligned.reshape(run.theta.shape), table)
    for trouble in troubles:
        warn(trouble.message, trouble.category)
    divergences = int(run.stats["diverging"].sum())
    notes = tuple(trouble.message for trouble in troubles)
    return Posterior(arviz_lines.container(groups), table, divergences, notes)


def _align(solution: Solution, theta: np.ndarray, shares: np.ndarray | float = 1.0) -> np.ndarray:
    """Undo label switching: put each expert in the place of the fit's nearest."""
    problem, model = solution.problem, solution.covariances.model
    order = nearest_order(problem, solution.theta, model, theta, solution.class_sizes, shares)
    return reordered(problem, solution.objective, theta, order)


def _shares(solution: Solution, thetas: np.ndarray) -> np.ndarray:
    """What the gate gives to each expert, [draws, K]; equal shares if a program has no alpha."""
    design, layout = solution.design, solution.problem.layout
    rows = np.linspace(0, len(design.y) - 1, min(len(design.y), _GATE_ROWS)).astype(int)
    gate = design.gate[rows] @ solution.problem.coordinates.standardisation.gate_map
    logits = (gate[:, : layout.gate] @ layout.unpack(theta).alpha.T for theta in thetas)
    weights = solution.row_weights[rows]
    return np.array([np.average(scipy.special.softmax(each, 1), 0, weights) for each in logits])


def _table(
    solution: Solution, findings: list[Finding], thetas: np.ndarray, chains: int
) -> pd.DataFrame:
    problem, coords = solution.problem, coordinates(solution)
    fitted, drawn = values(problem, solution.theta), values(problem, thetas)
    errors, reasons = standard_errors(solution, findings, "model"), remarks(solution, findings)
    rows, samples = {}, []
    for name, dims in dimensions(problem).items():
        for at in np.ndindex(fitted[name].shape):
            if not str(reasons[name][at]).startswith("fixed") and (
                name != "cov_u" or at[-2] <= at[-1]
            ):
                rows[entry_name(name, dims, at, coords)] = fitted[name][at], errors[name].data[at]
                samples.append(drawn[name][(slice(None), *at)])
    table = pd.DataFrame(list(rows.values()), list(rows), ["estimate", "std_error"], float)
    table["mean"], table["sd"] = np.mean(samples, 1), np.std(samples, 1, ddof=1)
    table["shift"] = (table["mean"] - table["estimate"]) / table["std_error"]
    table["ratio"] = table["sd"] / table["std_error"]
    by_chain = np.transpose(samples).reshape(chains, -1, len(samples))
    table["r_hat"], table["ess_bulk"] = arviz_lines.chain_diagnostics(by_chain)
    return table.rename_axis("parameter")
