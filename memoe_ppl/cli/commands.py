"""What each subcommand does: read, call the library, write."""

import sys
from argparse import Namespace

import pandas as pd

import memoe_ppl as mm
from memoe_ppl.cli.outputs import draw_unseen, outputs, save_figure
from memoe_ppl.cli.tables import as_csv, read
from memoe_ppl.design import parse_formula
from memoe_ppl.errors import held_warnings, warn
from memoe_ppl.model import Model, read_design
from memoe_ppl.untyped import Options


def fit(options: Namespace) -> int:
    by_time, page = ["trajectories.png", "gate.png"], ["report.html"]
    names = ["summary.txt", "summary.csv", "fit.nc", "coefficients.png", "prediction_sets.png"]
    names += by_time * bool(options.time) + page * (not options.no_report)
    with outputs(options, options.out, names, by_time + page) as files:
        start = _start(options)
        data, model = read(options.table, options), model_of(options, options.experts)
        if options.time:
            _check_time(options.time, model, data)
        fitted = model.fit(data, start=start, **fit_options(options))
        summary = fitted.summary(options.errors)
        report = f"{fitted!r}\n\n{summary!r}\n"
        files["summary.txt"].write(report.encode())
        files["summary.csv"].write(as_csv(summary.reset_index()).encode())
        fitted.save(files["fit.nc"])
        draw_unseen()
        plot, sample = fitted.plot, fitted.data.iloc[:: max(1, fitted.n_rows // 2000)]
        save_figure(plot.coefficients(kind=options.errors), files["coefficients.png"])
        save_figure(plot.prediction_sets(sample, condition=False), files["prediction_sets.png"])
        if options.time:
            save_figure(plot.trajectories(options.time), files["trajectories.png"])
            save_figure(plot.gate(options.time, kind=options.errors), files["gate.png"])
        if not options.no_report:
            fitted.report(files["report.html"], options.time, kind=options.errors)
    print(report, end="")
    return 0 if fitted.converged else 1


def select(options: Namespace) -> int:
    page = ["selection.html"]
    names = ["selection.csv", "selection.png", *page * (not options.no_report)]
    with outputs(options, options.out, names, page) as files:
        model, data = model_of(options, 1), read(options.table, options)
        if options.time:
            _check_time(options.time, model, data)
        selection = mm.select_experts(
            model,
            data,
            options.candidates,
            by=options.by,
            folds=options.folds,
            split=options.split,
            **fit_options(options),
        )
        if files:
            files["selection.csv"].write(as_csv(selection.table.reset_index()).encode())
            draw_unseen()
            save_figure(selection.plot(), files["selection.png"])
        if "selection.html" in files:
            selection.report(files["selection.html"], options.time)
    print(selection)
    return 0


def predict(options: Namespace) -> int:
    if options.out:
        with outputs(options, options.out.parent, [options.out.name]) as files:
            files[options.out.name].write(as_csv(_predictions(options)).encode())
    elif sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(as_csv(_predictions(options)))
    else:  # a file or a pipe gets UTF-8, which loses no letter
        sys.stdout.buffer.write(as_csv(_predictions(options)).encode())
    return 0


def _predictions(options: Namespace) -> pd.DataFrame:
    fitted, new = mm.load(options.fit), read(options.table, options).reset_index(drop=True)
    history = read(options.history, options) if options.history else None
    known: Options = {"condition": not options.population, "history": history}
    known["scale"] = options.scale
    if options.history_includes_training:
        known["history_includes_training"] = options.history_includes_training == "yes"
    sets = fitted.prediction_sets(new, options.level, calibration=options.calibration, **known)
    pieces = sets.intervals
    with held_warnings() as held:
        found = fitted.predict(new, options.rule, details=True, **known)
    for message, category in held:
        if category is not mm.errors.HistoryWarning:  # which the sets have given
            warn(message, category)
    found = found[["prediction", "history_rows", "expert"]]
    found["lower"], found["upper"] = (
        pieces.groupby("row")["lower"].min(),
        pieces.groupby("row")["upper"].max(),
    )
    spans = [
        f"[{low:.8g}, {high:.8g}]"
        for low, high in zip(pieces["lower"], pieces["upper"], strict=True)
    ]
    found["set"] = pd.Series(spans, pieces["row"], dtype=str).groupby(level=0).agg(" ".join)
    if sets.levels is not None:
        found["set"] = sets.levels.map(lambda held: " | ".join(map(str, held))).to_numpy()
    if options.calibration:
        found["calibrated"] = sets.calibrated
    while set(found) & set(new):
        found = found.rename(columns={name: f"memoe_{name}" for name in new})
    return pd.concat([new, found], axis=1)


def _start(options: Namespace) -> mm.Fit | None:
    if options.start is None:
        return None
    if options.starts is not None:
        raise mm.DataError("--start takes the place of the search. Drop --start or --starts.")
    if str(options.start).isdecimal() and not options.start.is_file():  # short for --starts
        options.starts = int(str(options.start))
        return None
    return mm.load(options.start)


def _check_time(time: str, model: Model, data: pd.DataFrame) -> None:
    """Before the fit, so that a slip here does not cost it."""
    with held_warnings():  # the fit gives them
        numeric = list(read_design(model, data)[1].table.select_dtypes("number"))
    if time not in numeric:
        raise mm.DataError(
            f"--time {time} must be a numeric column that the model uses: {numeric}."
        )


def model_of(options: Namespace, n_experts: int) -> Model:
    names = "gate", "subject", "family", "censor", "labels", "shared_terms", "shared_variance"
    settings = {name: getattr(options, name) for name in (*names, "expert_covariance", "fixed")}
    if parse_formula(options.formula).random is None and not options.random_mean:
        return mm.MoE(options.formula, n_experts, **settings)
    return mm.MEMoE(options.formula, n_experts, random_mean=options.random_mean, **settings)


def fit_options(options: Namespace) -> Options:
    given = {name: getattr(options, name) for name in ("seed", "method", "missing", "weights")}
    return given | {"n_starts": options.starts, "progress": not options.quiet}
