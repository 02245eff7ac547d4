"""Coverage of `compare_classes` and `expert_means`, and the size of the former's tests.

python -m benchmarks.studies.classes --replicates 200
"""

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

import memoe_ppl as mm
from benchmarks.common import arguments, markdown, match, study

TIMES = np.arange(5) / 2
LINES = np.array([[0.0, 0.0], [0.6, 1.0], [-0.6, -1.0]])  # intercept and slope, times `apart`
LOG_ODDS = np.array([0.0, -0.5, -0.8])
MEANS = np.array([0.0, 1.5, -1.0])  # of the numeric column, whose deviation in a class is 1
SHARES = np.array([[0.7, 0.2, 0.1], [0.15, 0.25, 0.6], [0.2, 0.7, 0.1]])
GATE = np.array([0.0, 1.5, -1.5])  # of the covariate g, which also adds itself to the column
SCENARIOS = [
    {"k": 2, "subjects": 500, "apart": 0.85, "gated": False},
    {"k": 2, "subjects": 300, "apart": 0.85, "gated": True},
    {"k": 3, "subjects": 200, "apart": 1.1, "gated": False},
]


def simulate(rng, k, subjects, apart, gated):
    """The rows, a table by subject, and each class's mean of the numeric column."""
    g = rng.integers(2, size=subjects)
    prior = scipy.special.softmax(LOG_ODDS[:k] + gated * np.outer([-0.5, 0.5], GATE[:k]), axis=1)
    label = rng.multinomial(1, prior[g]).argmax(1)
    lines = apart * LINES[label] + rng.normal(size=(subjects, 2)) * [0.6, 0.25]
    y = lines[:, :1] + lines[:, 1:] * TIMES + 0.5 * rng.normal(size=(subjects, len(TIMES)))
    ids = np.arange(subjects).repeat(len(TIMES))
    rows = {"id": ids, "t": np.tile(TIMES, subjects), "y": y.ravel(), "g": g[ids]}
    columns = {
        "id": np.arange(subjects),
        "number": MEANS[label] + gated * g + rng.normal(size=subjects),
        "level": rng.multinomial(1, SHARES[label]).argmax(1).astype(str),
        "unrelated_number": rng.normal(size=subjects),
        "unrelated_level": rng.choice(list("abc"), subjects, p=SHARES[0]),
    }
    rows = pd.DataFrame(rows).assign(noise=rng.normal(size=len(ids)))
    return rows, pd.DataFrame(columns), MEANS[:k] + gated * prior[1] / prior.sum(0)


def held(table, truth):
    return float(
        np.mean((table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy()))
    )


def model_for(k, gated):
    return mm.ReMoE(
        "y ~ t + noise + (1 + t || id)",
        k,
        labels="subject",
        gate="~ g" if gated else "~ 1",
        shared_variance=True,
    )


def replicate(seed, k, subjects, apart, gated):
    rows, columns, means = simulate(np.random.default_rng(seed), k, subjects, apart, gated)
    fit = model_for(k, gated).fit(rows, n_starts=4)
    truth = np.argsort(match(fit.params, {"beta": np.pad(apart * LINES, [(0, 0), (0, 1)])}))
    means, shares = means[truth], SHARES[truth].T
    number, level = (fit.compare_classes(name, columns) for name in ("number", "level"))
    assigned = fit.class_probabilities.idxmax(axis=1).to_numpy()
    naive = [scipy.stats.ttest_1samp(columns.number[assigned == j], means[j]) for j in range(k)]
    counts = pd.crosstab(columns.level, assigned).to_numpy()
    wilson = [
        scipy.stats.binomtest(count, counts[:, j].sum()).proportion_ci(method="wilson")
        for (_, j), count in np.ndenumerate(counts)
    ]
    later, earlier = (number.differences.index.get_level_values(at).to_numpy() for at in (0, 1))
    curves = fit.expert_means({"t": [0, 2], "noise": [0, 0]})
    side = np.sign(means - means.mean())
    return {
        "entropy": fit.classification().attrs["entropy"],
        "mean, bias inward": -float(np.mean(side * (number.table.estimate - means))),
        "mean, bias by assignment": -float(np.mean(side * (number.table.by_assignment - means))),
        "mean held": held(number.table, means),
        "mean held by assignment": float(np.mean([test.pvalue > 0.05 for test in naive])),
        "difference held": held(number.differences, means[later] - means[earlier]),
        "share held": held(level.table, shares.ravel()),
        "share held by assignment": held(
            pd.DataFrame(wilson, columns=["lower", "upper"]), shares.ravel()
        ),
        "difference of shares held": held(
            level.differences, (shares[:, later] - shares[:, earlier]).ravel()
        ),
        "equal means rejected": fit.compare_classes("unrelated_number", columns).p_value < 0.05,
        "equal shares rejected": fit.compare_classes("unrelated_level", columns).p_value < 0.05,
        "curve held": held(curves, np.array([[1, 0], [1, 2]]) @ (apart * LINES[truth]).T),
    }


if __name__ == "__main__":
    results = study(arguments(__doc__, 200), "classes", replicate, SCENARIOS)
    print(f"{(results.error != '').sum()} of {len(results)} replicates failed")
    figures = results[results.error == ""].drop(columns=["replicate", "error"])
    table = figures.groupby(list(SCENARIOS[0]), sort=False).mean().astype(float).round(3)
    print(markdown(table.T.set_axis([str(key) for key in table.index], axis=1)))
