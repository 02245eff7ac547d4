"""All that differs between ArviZ 0.23 and 1.x. ArviZ is imported only when it is needed."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

LARGEST_K = 0.7  # Pareto's shape, beyond which importance sampling converges too slowly to trust


def _arviz() -> tuple[Any, bool]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz
    return arviz, not arviz.__version__.startswith("0.")


def container(groups: dict[str, xr.Dataset]) -> Any:
    """An `xarray.DataTree` under 1.x, an `InferenceData` under 0.23."""
    arviz, modern = _arviz()
    return xr.DataTree.from_dict(_unpaired(groups)) if modern else arviz.InferenceData(**groups)


def _unpaired(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Keep 1.x from weighting each row's predictions by every subject's log-likelihood.

    It would broadcast the two and give a plausible number. Once the rows have an index of their
    subjects, xarray refuses to align them with the subjects themselves.
    """
    if "posterior_predictive" not in groups or "subject" not in groups["log_likelihood"].dims:
        return dict(groups)
    subject = ("row", groups["constant_data"]["subject_of_row"].to_numpy())
    indexed = groups["posterior_predictive"].assign_coords(subject=subject).set_xindex("subject")
    return groups | {"posterior_predictive": indexed}


def pareto_k(log_ratios: np.ndarray) -> float:
    """The shape of the upper tail of importance ratios; above 0.7 they are of no use."""
    if len(log_ratios) < 50 or not np.isfinite(log_ratios).any():
        return np.nan
    log_ratios = np.maximum(np.nan_to_num(log_ratios, nan=-np.inf) - np.nanmax(log_ratios), -700)
    return float(loo(-log_ratios[:, None])[1][0])


def loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """PSIS-LOO from independent draws [draws, units]: each unit's elpd and Pareto k."""
    arviz, _ = _arviz()
    draws = xr.Dataset({"y": (("chain", "draw", "unit"), log_likelihood[None])})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of large k, which the callers report themselves
        data = container({"posterior": draws, "log_likelihood": draws})
        result = arviz.loo(data, pointwise=True, reff=1.0)
    elpd = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
    return np.asarray(elpd), np.asarray(result.pareto_k)


def chain_diagnostics(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised R-hat and bulk effective sample size of draws [chains, draws, n]."""
    arviz, _ = _arviz()
    data = container({"posterior": xr.Dataset({"x": (("chain", "draw", "n"), draws)})})
    return np.asarray(arviz.rhat(data)["x"]), np.asarray(arviz.ess(data)["x"])
