"""Standard errors of any smooth function of the parameters, of each kind."""

from typing import NamedTuple

import numpy as np

from memoe_ppl.design.limits import check_choice
from memoe_ppl.estimation.fitting.solution import Solution

KINDS = ("small-sample", "sandwich", "model")
FEWEST_SUBJECTS = 10  # for a sandwich that stands by itself
_LONE_SHARE = 0.05  # of a variance; where single subjects determine more, no sandwich exists
_TIED = 1e-3  # of the model-based error; a sandwich this small comes from subjects that are tied
_TIED_SHARE = 0.5  # of a variance; a sandwich is no use if it lacks this much for their ties


class Errors(NamedTuple):
    std_error: np.ndarray
    df: np.ndarray
    stand_in: np.ndarray  # why the model-based error was given in place of the kind asked for


def check_kind(kind: str | None, name: str = "kind") -> str:
    """None stands for the default."""
    kind = KINDS[0] if kind is None else kind
    check_choice(name, kind, KINDS)
    return kind


def has_sandwich(solution: Solution) -> bool:
    """The squared scores of N subjects have rank below N."""
    return solution.n_subjects >= max(solution.n_parameters + 1, FEWEST_SUBJECTS)


def covariance_of(solution: Solution, kind: str) -> np.ndarray:
    """The covariance of theta; NaN for either sandwich of too few subjects."""
    model = solution.covariances.model
    if kind == "model":
        return model
    if not has_sandwich(solution):
        return model * np.nan
    if kind == "sandwich":
        return solution.covariances.sandwich
    return model @ solution.leverage.squared_scores @ model


def errors_of(solution: Solution, slope: np.ndarray, kind: str, with_df: bool = True) -> Errors:
    """For quantities with derivatives `slope` [..., P], by the delta method."""
    shape, most_df = slope.shape[:-1], max(solution.n_subjects - 1, 1)
    if kind != "small-sample":
        error = _deviation(slope, covariance_of(solution, kind))
        return Errors(error, np.full(shape, float(most_df)), np.full(shape, "", object))
    model, leverage = solution.covariances.model, solution.leverage
    slope = np.nan_to_num(slope.reshape(-1, len(model)), posinf=0, neginf=0)
    influence, plain = slope @ model, _deviation(slope, model)
    error = _deviation(influence, leverage.squared_scores)
    df = leverage.degrees_of_freedom(influence) if with_df else np.full(len(slope), np.nan)
    df = np.clip(df, 1, most_df)
    stand_in = np.full(len(slope), "", object)
    if not has_sandwich(solution):
        stand_in[error < plain] = "few subjects"
    # In a contrast, the other group's part keeps the sandwich well above 0.
    tied = error**2 < (1 - _TIED_SHARE) * plain**2
    tied[tied] = leverage.silent_share(influence[tied]) > _TIED_SHARE
    stand_in[tied | (error < _TIED * plain)] = "tied subjects"
    lone = leverage.lone_share(influence) > _LONE_SHARE
    stand_in[lone], df[lone] = "rests on one subject", most_df
    error = np.where(stand_in == "", error, plain)
    return Errors(error.reshape(shape), df.reshape(shape), stand_in.reshape(shape))


def _deviation(slope: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(((slope @ covariance) * slope).sum(-1), 0))
