"""What each subcommand does: read, call the library, write."""

import contextlib
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import memoe_ppl as mm
from memoe_ppl.cli.tables import as_csv, read
from memoe_ppl.design import parse_formula
from memoe_ppl.files import atomically


def fit(options: Namespace) -> int:
    names = ["summary.txt", "summary.csv", "fit.nc", "coefficients.png", "prediction_sets.png"]
    names += ["trajectories.png", "gate.png"] * bool(options.time)
    page = [] if options.no_report else ["report.html"]
    _refuse_to_overwrite((options.out / name for name in names + page), options)
    start = _start(options)
    data, model = read(options.table, options), _model(options, options.experts)
    if options.time:
        _check_time(options.time, model, data)
    fitted = model.fit(data, start=start, **_fit_options(options))
    summary = fitted.summary(options.errors)
    report = f"{fitted!r}\n\n{summary!r}\n"
    sample = fitted.data.iloc[:: max(1, fitted.n_rows // 2000)]
    writers = [
        lambda path: path.write_text(report, "utf-8"),
        lambda path: path.write_text(as_csv(summary.reset_index()), "utf-8"),
        fitted.save,
        _figure(lambda: fitted.plot.coefficients(kind=options.errors)),
        _figure(lambda: fitted.plot.prediction_sets(sample, condition=False)),
        _figure(lambda: fitted.plot.trajectories(options.time)),
        _figure(lambda: fitted.plot.gate(options.time, kind=options.errors)),
    ]
    files = dict(zip(names, writers, strict=False))
    files |= dict.fromkeys(
        page, lambda path: fitted.report(path, options.time, kind=options.errors)
    )
    _write_all(options.out, files)
    print(report, end="")
    return 0 if fitted.converged else 1


def select(options: Namespace) -> int:
    names = ["selection.csv", "selection.png"] if options.out else []
    page = ["selection.html"] if options.out and not options.no_report else []
    _refuse_to_overwrite((options.out / name for name in names + page), options)
    model, data = _model(options, 1), read(options.table, options)
    if options.time:
        _check_time(options.time, model, data)
    selection = mm.select_experts(
        model,
        data,
        options.candidates,
        by=options.by,
        folds=options.folds,
        split=options.split,
        **_fit_options(options),
    )
    if options.out:
        table = as_csv(selection.table.reset_index())
        writers = [lambda path: path.write_text(table, "utf-8"), _figure(selection.plot)]
        files = dict(zip(names, writers, strict=True))
        files |= dict.fromkeys(page, lambda path: selection.report(path, options.time))
        _write_all(options.out, files)
    print(selection)
    return 0


def predict(options: Namespace) -> int:
    _refuse_to_overwrite([options.out] if options.out else [], options)
    fitted, new = mm.load(options.fit), read(options.table, options).reset_index(drop=True)
    history = read(options.history, options) if options.history else None
    known: dict[str, Any] = {"condition": not options.population, "history": history}
    known["scale"] = options.scale
    if options.history_includes_training:
        known["history_includes_training"] = options.history_includes_training == "yes"
    sets = fitted.prediction_sets(new, options.level, calibration=options.calibration, **known)
    pieces = sets.intervals
    with warnings.catch_warnings(action="ignore", category=mm.errors.HistoryWarning):  # said once
        found = fitted.predict(new, options.rule, details=True, **known)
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
    text = as_csv(pd.concat([new, found], axis=1))
    if options.out:
        _write_all(options.out.parent, {options.out.name: lambda p: p.write_text(text, "utf-8")})
    else:
        sys.stdout.write(text)
    return 0


def _start(options: Namespace) -> mm.Fit | None:
    if options.start is None:
        return None
    if options.starts is not None:
        raise mm.DataError("--start takes the place of the search. Drop --start or --starts.")
    if str(options.start).isdecimal() and not options.start.is_file():  # short for --starts
        options.starts = int(str(options.start))
        return None
    return mm.load(options.start)


def _check_time(time: str, model: Any, data: pd.DataFrame) -> None:
    """Before the fit, so that a slip here does not cost it."""
    with warnings.catch_warnings(action="ignore"):  # the fit gives them
        numeric = list(model._learn(data)[1].table.select_dtypes("number"))
    if time not in numeric:
        raise mm.DataError(
            f"--time {time} must be a numeric column that the model uses: {numeric}."
        )


def _model(options: Namespace, n_experts: int) -> Any:
    names = "gate", "subject", "family", "censor", "labels", "shared_terms", "shared_variance"
    settings = {name: getattr(options, name) for name in (*names, "expert_covariance", "fixed")}
    if parse_formula(options.formula).random is None and not options.random_mean:
        return mm.MoE(options.formula, n_experts, **settings)
    return mm.MEMoE(options.formula, n_experts, random_mean=options.random_mean, **settings)


def _fit_options(options: Namespace) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in ("seed", "method", "missing", "weights")}
    return given | {"n_starts": options.starts, "progress": not options.quiet}


def _refuse_to_overwrite(paths: Iterable[Path], options: Namespace) -> None:
    """Before the work starts, so that none is lost."""
    for path in paths:
        if path.is_dir() or any(parent.is_file() for parent in path.parents):
            raise mm.DataError(
                f"Cannot write {path}: a file or folder is in its way. Change --out."
            )
        if path.exists() and not options.force:
            raise mm.DataError(f"{path} exists. Pass --force to overwrite it, or change --out.")


def _write_all(folder: Path, writers: dict[str, Callable[[Path], Any]]) -> None:
    """No file is put in place until all are written."""
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        for name, write in writers.items():
            write(stack.enter_context(atomically(folder / name)))


def _figure(draw: Callable[[], Any]) -> Callable[[Path], None]:
    def write(path: Path) -> None:
        import matplotlib.pyplot as plt  # `predict` need not wait for it

        plt.switch_backend("Agg")
        figure = draw().figure
        figure.savefig(path, dpi=150)
        plt.close(figure)

    return write
