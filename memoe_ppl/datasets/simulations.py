"""The paper's simulation designs, drawn from the model's own program."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from memoe_ppl.errors import DataError
from memoe_ppl.program.data import Data
from memoe_ppl.program.memoe import built_in
from memoe_ppl.program.simulation import simulate

_BETA = np.array([[3.0, -3, 1, -1, 0], [-5, 5, 0, 2, -2], [1, -2, 3, 1, -4]])
_ALPHA = np.array([[6.0, -5, 3, 2, 1], [-4, 2, -7, 5, -3], [2, -1, 4, -3, 6]])
_FORMULA = "y ~ 0 + x1 + x2 + x3 + x4 + x5 + (1 | id)"


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated data set with the model that made it.

    Attributes
    ----------
    data
        The covariates, ``id`` and ``y``, and the latent ``expert`` and ``u``.
    truth
        ``beta``, ``alpha``, ``sigma``, ``kappa`` and ``cov_u``, laid out as in `Fit.params`.
    formula, random_mean, n_experts
        Arguments for `MEMoE`.
    """

    data: pd.DataFrame
    truth: dict[str, np.ndarray]
    formula: str
    random_mean: str
    n_experts: int


def example1(n_rows: int = 1500, *, seed: int = 0) -> Simulation:
    """Example 1: two experts, independent rows, no random effect."""
    return _paper(2, [1.0, 1.0], [0.0] * 4, 0.0, n_rows, 1, seed)


def example2(
    tau: float = 1.0,
    n_subjects: int = 100,
    n_visits: int | Sequence[int] | np.ndarray = 15,
    *,
    seed: int = 0,
) -> Simulation:
    """Example 2: a linear mixed model whose random intercept has variance `tau`.

    `n_visits` is one number, or one for each subject.
    """
    return _paper(1, [1.0], [0.0] * 4, tau, n_subjects, n_visits, seed)


def example3(
    case: int = 3,
    tau: float = 1.0,
    n_subjects: int = 100,
    n_visits: int | Sequence[int] | np.ndarray = 15,
    *,
    seed: int = 0,
) -> Simulation:
    """Example 3: experts with a random intercept of variance `tau`.

    Case 1 has two experts. Case 2 gives the intercept a mean that depends on w. Case 3 has that
    and three experts of unequal noise. `n_visits` is one number, or one for each subject.
    """
    cases = {
        1: (2, [1.0, 1.0], [0.0, 0, 0, 0]),
        2: (2, [1.0, 1.0], [2.0, 5, -1, 5]),
        3: (3, [1.0, 1.2, 0.8], [5.0, -3, 2, 1]),
    }
    if case not in cases:
        raise DataError(f"case must be 1, 2 or 3, not {case!r}.")
    return _paper(*cases[case], tau, n_subjects, n_visits, seed)


def short_series(
    n_subjects: int = 4000, n_visits: int | Sequence[int] | np.ndarray = 4, *, seed: int = 0
) -> Simulation:
    """Two overlapping experts and few rows a subject, where the paper's EM is biased."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), n_visits)
    x = np.column_stack([np.ones(len(subject)), rng.normal(size=len(subject))])
    truth = {
        "beta": np.array([[0.0, 1.0], [2.0, 0.5]]),
        "alpha": np.array([[0.0, 0.0], [0.0, 1.0]]),
        "sigma": np.array([0.5, 1.0]),
        "kappa": np.zeros((1, 1)),
        "cov_u": np.ones((1, 1)),
    }
    drawn = _draw(truth, x, np.ones((n_subjects, 1)), subject, rng)
    return Simulation(pd.DataFrame({"x": x[:, 1], **drawn}), truth, "y ~ x + (1 | id)", "~ 1", 2)


def _paper(
    k: int,
    sigma: list[float],
    kappa: list[float],
    tau: float,
    n_subjects: int,
    n_visits: int | Sequence[int] | np.ndarray,
    seed: int,
) -> Simulation:
    if not tau >= 0:
        raise DataError(f"tau is a variance, so it cannot be {tau!r}. Give 0 or more.")
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), n_visits)
    x = rng.normal(size=(len(subject), 5))
    w = np.column_stack([np.ones(n_subjects), rng.normal(size=(n_subjects, 3))])
    truth = {
        "beta": _BETA[:k].copy(),
        "alpha": _ALPHA[:k] - _ALPHA[0],
        "sigma": np.array(sigma),
        "kappa": np.array([kappa]),
        "cov_u": np.array([[float(tau)]]),
    }
    columns = {f"x{i + 1}": x[:, i] for i in range(5)}
    columns |= {f"w{i + 1}": w[subject, i] for i in range(1, 4)}
    data = pd.DataFrame(columns | _draw(truth, x, w, subject, rng))
    return Simulation(data, truth, _FORMULA, "~ w2 + w3 + w4", k)


def _draw(
    truth: dict[str, np.ndarray],
    x: np.ndarray,
    w: np.ndarray,
    subject: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    zeros = np.zeros(len(x))
    data = Data(zeros, x, np.ones((len(x), 1)), x, w, subject, zeros, {})
    params = truth | {"scale_u": np.sqrt(truth["cov_u"])}
    program = built_in("gaussian", "observation")
    draw = simulate(program, data, len(truth["beta"]), params, int(rng.integers(2**32)))
    return {"id": subject, "y": draw["y"], "expert": draw["expert"], "u": draw["u"][subject, 0]}
