"""Wald intervals, each on a scale where it stays in range and holds its level."""

from collections.abc import Callable

import jax
import numpy as np

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.program.sites import places

# (estimate, standard error, quantile), each [..., 1] -> the interval's two ends [..., 2]
Interval = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_BOTH = np.array([-1.0, 1.0])
_NEARLY_ONE = np.nextafter(1.0, 0.0)  # a correlation's ends stay finite on Fisher's scale


def wald(estimate: np.ndarray, error: np.ndarray, quantile: np.ndarray) -> np.ndarray:
    return estimate + _BOTH * quantile * error


def on_log_scale(estimate: np.ndarray, error: np.ndarray, quantile: np.ndarray) -> np.ndarray:
    return estimate * np.exp(_BOTH * quantile * error / estimate)


def for_variance(
    subjects: np.ndarray, estimate: np.ndarray, error: np.ndarray, quantile: np.ndarray
) -> np.ndarray:
    """On the scale log(variance + noise), as in the analysis of variance, and cut at 0.

    Effects seen without noise would make `error` the fraction sqrt(2 / subjects) of the estimate.
    The noise is what accounts for the rest.
    """
    noise = np.maximum(error * np.sqrt(subjects / 2) - estimate, 0)
    return np.maximum(on_log_scale(estimate + noise, error, quantile) - noise, 0)


def for_deviation(
    subjects: np.ndarray, estimate: np.ndarray, error: np.ndarray, quantile: np.ndarray
) -> np.ndarray:
    return np.sqrt(for_variance(subjects, estimate**2, 2 * estimate * error, quantile))


def on_fisher_scale(
    subjects: np.ndarray | None, r: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """atanh(c r), its standard error, and c.

    Fisher's scale suits effects seen without noise, for which r has the error (1 - r^2) /
    sqrt(subjects). Noise weakens their correlation by the factor c that accounts for the rest.
    Given no number of subjects, c is 1.
    """
    c = np.ones_like(r)
    if subjects is not None:
        spread = error * np.sqrt(subjects)
        c = np.minimum(2 / (spread + np.sqrt(spread**2 + 4 * r**2)), 1)
    return np.arctanh(c * r), c * error / (1 - (c * r) ** 2), c


def for_correlation(
    subjects: np.ndarray | None, estimate: np.ndarray, error: np.ndarray, quantile: np.ndarray
) -> np.ndarray:
    z, z_error, c = on_fisher_scale(subjects, estimate, error)
    return np.clip(np.tanh(wald(z, z_error, quantile)) / c, -_NEARLY_ONE, _NEARLY_ONE)


def for_own_parameter(solution: Solution, name: str) -> Interval:
    """For a program's own parameter: Wald's interval on its unconstrained scale, mapped back."""
    sites = solution.problem.density.sites
    site = next(site for site in sites if site.name == name)
    if hasattr(site.transform, "interval"):  # a built-in family's
        return site.transform.interval
    if "Real" in site.constraint:
        return wald
    if site.transform.domain.event_dim:  # its entries constrain one another, as in a simplex
        return lambda *parts: np.nan * wald(*parts)
    origin, matrix = solution.problem.coordinates.affine
    raw = (origin + matrix @ solution.theta)[places(sites)[name]].reshape(site.shape)

    def interval(estimate: np.ndarray, error: np.ndarray, quantile: np.ndarray) -> np.ndarray:
        half = (quantile * error)[..., 0]
        with jax.enable_x64(True):
            slope = np.asarray(jax.jvp(site.transform, (raw,), (np.ones_like(raw),))[1])
            ends = np.stack([site.transform(raw + sign * half / slope) for sign in _BOTH], -1)
        return np.where(np.isnan(half)[..., None], np.nan, ends)

    return interval
