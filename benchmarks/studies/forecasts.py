"""Calibrated forecasts on public data, their length under a true model, and which model pays.

Every figure is of subjects that played no part in their forecasts' fit, or in its choice of K.
"""

import numpy as np
import pandas as pd

import memoe_ppl as mm
from benchmarks.common import markdown, run_parts, study
from benchmarks.forecast_panels import PANELS, table_of
from memoe_ppl.evaluation.forecast_scores import score_forecasts
from memoe_ppl.prediction.conditioning.horizons import choose_edges
from memoe_ppl.prediction.sets.calibration import Calibration, Scores, identify

LINE, RANDOM = "y ~ t + w", " + (1 + t | id)"
MODELS = {
    "LMM": mm.LMM(LINE + RANDOM, random_mean="~ w"),
    "MoE": mm.MoE(LINE, subject="id"),
    "ReMoE": mm.ReMoE(LINE + RANDOM),
    "MEMoE": mm.MEMoE(LINE + RANDOM, random_mean="~ w"),
    "growth": mm.MEMoE(LINE + RANDOM, random_mean="~ w", labels="subject"),
}
COUNTS = mm.LMM(LINE + " + (1 | id)", family="poisson")
MOST_EXPERTS = {"MoE": 3, "ReMoE": 2, "MEMoE": 2, "growth": 3}  # a third is slow in ReMoE and MEMoE
ROW_LABEL_STARTS = 3


def forecast(fit, check, test: pd.DataFrame, origin: float) -> pd.DataFrame:
    """The test subjects' rows after the origin, scored as a user would score them."""
    seen = test[test.t <= origin]
    new = test[(test.t > origin) & test.id.isin(seen.id)]
    rows = pd.DataFrame({"id": new.id, "horizon": new.t - new.id.map(seen.groupby("id").t.max())})
    for level in 80, 95:
        for kind, calibration in ("own", None), ("calibrated", check):
            sets = fit.prediction_sets(new, level / 100, history=seen, calibration=calibration)
            rows[f"{kind}_{level}"] = sets.contains(new.y).astype(float)
            rows[f"{kind}_length_{level}"] = sets.length
    return rows


def split(panel: str, fold: int, folds: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    data = table_of(panel)
    ids = np.random.default_rng(0).permutation(data.id.unique())
    held = data.id.isin(ids[fold::folds])
    return data[~held], data[held]


def calibrated_fold(seed, panel, fold):
    model = COUNTS if PANELS[panel].family == "poisson" else MODELS["LMM"]
    (training, test), origins = split(panel, fold, 5), PANELS[panel].origins
    fit, check = model.fit(training), mm.backtest(model, training, "t", origins)
    rows = [forecast(fit, check, test, origin) for origin in origins]
    return pd.concat(rows, ignore_index=True)


def coverage(options):
    """Five folds of each data set, under a straight-line mixed model."""
    options.replicates = 1
    scenarios = [{"panel": panel, "fold": fold} for panel in PANELS for fold in range(5)]
    found, lines = completed(study(options, "forecast_coverage", calibrated_fold, scenarios)), {}
    for panel, rows in found.groupby("panel", sort=False):
        far = rows[rows.horizon > 2 / 3 * rows.horizon.max()]
        line = {"subjects": table_of(panel).id.nunique()}
        for name, part, level in ("80%", rows, 80), ("95%", rows, 95), ("95%, far", far, 95):
            own, calibrated = (100 * part[f"{k}_{level}"].mean() for k in ("own", "calibrated"))
            line[name] = f"{own:.1f} → {calibrated:.1f}"
        ratio = rows.calibrated_length_95.mean() / rows.own_length_95.mean()
        lines[panel] = line | {"length": f"{ratio:.2f}"}
    print(markdown(pd.DataFrame.from_dict(lines, orient="index").rename_axis("data")))


def simulated(rng, subjects: int, classes: int) -> pd.DataFrame:
    """Seven visits a subject, from a random intercept and slope; a second class falls."""
    own, t = np.repeat(np.arange(subjects), 7), np.tile(np.arange(7.0), subjects)
    w, intercept, slope = rng.normal(size=(3, subjects))[:, own]
    falling = (rng.random(subjects) < 0.4 * (classes - 1))[own]
    y = w + intercept + (0.5 + 0.3 * slope - 1.5 * falling) * t + 0.5 * rng.normal(size=len(t))
    return pd.DataFrame({"id": own, "t": t, "y": y, "w": w})


def true_model(seed, subjects, model):
    rng, model = np.random.default_rng(seed), MODELS[model]
    training, test = (simulated(rng, n, model.n_experts) for n in (subjects, 200))
    fit, check = model.fit(training), mm.backtest(model, training, "t", [2])
    rows = forecast(fit, check, test.assign(id=test.id + subjects), 2)
    return rows.filter(regex="own|calibrated").mean().to_dict()


def length(options):
    """What calibration costs where it is not needed."""
    scenarios = [{"model": "LMM", "subjects": n} for n in (50, 100, 300)]
    scenarios.append({"model": "growth", "subjects": 100})
    found, lines = completed(study(options, "forecast_length", true_model, scenarios)), {}
    for key, rows in found.groupby(["model", "subjects"], sort=False):
        lines[key] = {}
        for level in 80, 95:
            ratio = rows[f"calibrated_length_{level}"] / rows[f"own_length_{level}"]
            lines[key][f"{level}% hold"] = f"{100 * rows[f'calibrated_{level}'].mean():.1f}"
            lines[key][f"{level}% length"] = f"{ratio.mean():.3f} ({ratio.sem():.3f})"
        lines[key]["largest"] = f"{ratio.max():.2f}"
    print(markdown(pd.DataFrame.from_dict(lines, orient="index").rename_axis(["model", "n"])))


def chosen_fit(model: str, training: pd.DataFrame) -> mm.Fit:
    if model == "LMM":
        return MODELS[model].fit(training)
    starts = None if model == "growth" else ROW_LABEL_STARTS
    candidates = range(1, MOST_EXPERTS[model] + 1)
    selection = mm.select_experts(MODELS[model], training, candidates, n_starts=starts)
    return selection.fits[selection.best]


def chosen_folds(seed, panel, model):
    """Each subject's sums. K varies by fold, which `mm.backtest` cannot do, so this uses its parts.
    A fold's sets are calibrated by the other folds' scores."""
    origin, fits, parts = PANELS[panel].origins[0], [], []
    for fold in range(3):
        training, test = split(panel, fold, 3)
        seen = test[test.t <= origin]
        new = test[(test.t > origin) & test.id.isin(seen.id)]
        seen, fit = seen[seen.id.isin(new.id)], chosen_fit(model, training)
        found = score_forecasts(fit._solution, seen, seen.t.to_numpy(), new, [0.95], "formula")
        horizon = new.t - new.id.map(seen.groupby("id").t.max())
        parts.append(new.assign(**found, horizon=horizon, fold=fold, k=fit.model.n_experts))
        fits.append((fit, seen, new))
    rows = pd.concat(parts)
    for fold, (fit, seen, new) in enumerate(fits):
        others = rows[rows.fold != fold]
        settings = identify(fit.model._formulas, fit.model._spec, fit.method)
        columns = pd.factorize(others.id)[0], np.ones(len(others)), others.horizon, others.log_tail
        scores = {model: Scores(settings, *map(np.asarray, (*columns, others.t - others.horizon)))}
        check = Calibration("t", (origin,), False, choose_edges(rows.horizon.to_numpy()), scores)
        sets = fit.prediction_sets(new, history=seen, calibration=check)
        rows.loc[new.index, "length"] = sets.length
        rows.loc[new.index, "held"] = sets.contains(new.y).astype(float)
    rows["square"], rows["last"] = (rows.prediction - rows.y) ** 2, (rows.last_value - rows.y) ** 2
    kept = ["rows", "log_score", "square", "last", "coverage_95", "held", "length"]
    return rows.assign(rows=1).groupby(["id", "fold", "k"])[kept].sum()


def choice(options):
    """Three folds of each data set, with K chosen by BIC within the training subjects."""
    options.replicates = 1
    panels = [name for name, panel in PANELS.items() if panel.family == "gaussian"]
    scenarios = [{"panel": panel, "model": model} for panel in panels for model in MODELS]
    found, lines = completed(study(options, "forecast_choice", chosen_folds, scenarios)), {}
    for (panel, model), part in found.groupby(["panel", "model"], sort=False):
        part = part.set_index("id")
        if model == "LMM":
            first = part
        mean = part.select_dtypes("number").sum() / part.rows.sum()
        gains = part.log_score - first.log_score
        gain = gains.sum() / part.rows.sum()
        error = (gains - gain * part.rows).sem() / part.rows.mean()
        lines[panel, model] = {
            "K": " ".join(str(k) for k in part.groupby("fold").k.first()),
            "log score": f"{mean.log_score:.2f}",
            "gain": f"{gain:+.2f} ({error:.2f})" * (model != "LMM"),
            "RMSE": f"{mean.square**0.5:#.3g}",
            "last value": f"{mean['last'] ** 0.5:#.3g}",
            "length": f"{mean.length:#.3g}",
            "held": f"{100 * mean.coverage_95:.0f} → {100 * mean.held:.0f}",
        }
    print(markdown(pd.DataFrame.from_dict(lines, orient="index").rename_axis(["data", "model"])))


def completed(found: pd.DataFrame) -> pd.DataFrame:
    failed = found[found.error != ""].dropna(axis=1)
    if len(failed):
        print(f"These failed, and are left out:\n{failed.to_string()}")
    return found[found.error == ""]


if __name__ == "__main__":
    run_parts(__doc__, 20, length, coverage, choice)
