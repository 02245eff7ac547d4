"""Two classes of straight lines with a random intercept, and ways in which that can be wrong."""

import numpy as np
import pandas as pd

import memoe_ppl as mm

MODEL = mm.ReMoE("y ~ t + (1 | id)", 2, labels="subject")
SOUND = ("none", "dropout")
# Each fault, and the line of `Fit.diagnostics` that is for it
FAULTS = {
    "curved mean": "mean by time",
    "growing noise": "spread by time",
    "saturating scale": "mean by fitted value",
    "multiplicative noise": "spread by fitted value",
    "heavy tails": "shape",
    "one outlier": "furthest residual",
    "serial noise": "serial correlation",
    "skewed effects": "random effect: Intercept",
}


def simulate(fault: str, seed: int, n_subjects: int = 300, visits: int = 6) -> pd.DataFrame:
    rng, shape = np.random.default_rng(seed), (n_subjects, visits)
    t, rising = np.linspace(0, 5, visits), rng.random((n_subjects, 1)) < 0.4
    u, noise = rng.normal(size=(n_subjects, 1)), rng.normal(size=shape)
    if fault == "skewed effects":
        u = rng.exponential(size=u.shape) - 1
    if fault == "heavy tails":
        noise = rng.standard_t(3, shape) / np.sqrt(3)
    if fault == "serial noise":
        for j in range(1, visits):
            noise[:, j] = 0.6 * noise[:, j - 1] + 0.8 * noise[:, j]
    if fault == "growing noise":
        noise *= 0.7 + 0.12 * t
    if fault == "one outlier":
        noise[0, 3] = 8
    mean = u + np.where(rising, 0.5, -0.2) * t
    if fault == "curved mean":
        mean += 0.05 * (t - 2.5) ** 2
    if fault == "saturating scale":
        mean = 2 * np.tanh(mean / 2)
    if fault == "multiplicative noise":
        noise *= np.exp(0.2 * mean)
    y, seen = mean + 0.5 * noise, np.ones(shape, bool)
    if fault == "dropout":  # after a high response, which is missing at random
        seen[:, 1:] = np.cumprod(y[:, :-1] < 1 + 0.5 * rng.logistic(size=y[:, 1:].shape), axis=1)
    subject, visit = np.nonzero(seen)
    return pd.DataFrame({"id": subject, "t": t[visit], "y": y[seen]})
