"""All that differs between ArviZ 0.23 and 1.x. ArviZ is imported only when it is needed."""

import functools
import importlib.metadata
import threading
import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

LARGEST_K = 0.7  # Pareto's shape, beyond which importance sampling converges too slowly to trust


_IMPORTING = threading.Lock()  # two threads that set warning filters may leave them changed
_FEWEST_RATIOS = 50  # fewer have no tail to fit Pareto's shape to


@functools.cache
def _arviz() -> tuple[Any, bool]:
    with _IMPORTING, warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz  # 0.23 announces 1.0
    return arviz, not arviz.__version__.startswith("0.")


def container(groups: dict[str, xr.Dataset]) -> Any:
    """An `xarray.DataTree` under 1.x, an `InferenceData` under 0.23."""
    arviz, modern = _arviz()
    return (
        xr.DataTree.from_dict(_with_subjects(groups)) if modern else arviz.InferenceData(**groups)
    )


def breaks_ties() -> bool:
    """Whether ArviZ's `loo_pit` does so itself, between a response and its draws."""
    return not importlib.metadata.version("arviz").startswith("0.")


def _with_subjects(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """With an index of the rows' subjects, which xarray does not align with the subjects."""
    if "posterior_predictive" not in groups or "subject" not in groups["log_likelihood"].dims:
        return dict(groups)
    subject = ("row", groups["constant_data"]["subject_of_row"].to_numpy())
    indexed = groups["posterior_predictive"].assign_coords(subject=subject).set_xindex("subject")
    return groups | {"posterior_predictive": indexed}


def pareto_k(log_ratios: np.ndarray) -> float:
    """The shape of the upper tail of importance ratios; above 0.7 they are of no use."""
    if len(log_ratios) < _FEWEST_RATIOS or not np.isfinite(log_ratios).any():
        return np.nan
    log_ratios = np.maximum(np.nan_to_num(log_ratios, nan=-np.inf) - np.nanmax(log_ratios), -700)
    return float(loo(-log_ratios[:, None])[1][0])


def loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """PSIS-LOO from independent draws [draws, units]: each unit's elpd and Pareto k."""
    arviz, modern = _arviz()
    draws = xr.DataArray(log_likelihood.T.copy(), dims=("unit", "draw"))
    with np.errstate(all="ignore"):
        if modern:  # which negates them itself
            found = draws.azstats.psislw(r_eff=1.0, dim="draw")
        else:
            found = arviz.psislw(-draws.to_numpy(), reff=1.0)
    log_weights, k = map(np.asarray, found)
    return logsumexp(log_weights + log_likelihood.T, 1) - logsumexp(log_weights, 1), k


def chain_diagnostics(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised R-hat and bulk effective sample size of draws [chains, draws, n]."""
    arviz, _ = _arviz()
    data = container({"posterior": xr.Dataset({"x": (("chain", "draw", "n"), draws)})})
    return np.asarray(arviz.rhat(data)["x"]), np.asarray(arviz.ess(data)["x"])
