"""``memoe backtest``: score forecasts of held-out subjects, and save their calibration."""

from argparse import Namespace

import pandas as pd

import memoe_ppl as mm
from memoe_ppl.cli import commands
from memoe_ppl.cli.tables import as_csv, read

_FILES = ("backtest.txt", "backtest.csv", "forecasts.csv", "backtest.png", "calibration.json")


def run(options: Namespace) -> int:
    if options.out:
        commands._refuse_to_overwrite((options.out / name for name in _FILES), options)
    check = mm.backtest(
        {f"K={k}": commands._model(options, k) for k in options.experts},
        read(options.table, options),
        options.time,
        options.origins,
        folds=options.folds,
        levels=options.levels,
        horizons=options.horizons,
        cut_training=options.cut_training,
        scale=options.scale,
        **commands._fit_options(options),
    )
    if options.out:
        texts = f"{check!r}\n", as_csv(_flat(check.table)), as_csv(check.rows)
        writers = [lambda path, text=text: path.write_text(text, "utf-8") for text in texts]
        others = commands._figure(lambda: check.plot().flat[0]), check.save
        commands._write_all(options.out, dict(zip(_FILES, [*writers, *others], strict=True)))
    print(check)
    return int((check.fits["problem"] != "").any())


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """With each band's two ends as numbers."""
    table = table.reset_index()
    place, bands = table.columns.get_loc("horizon"), pd.IntervalIndex(table.pop("horizon"))
    table.insert(place, "horizon_to", bands.right)
    table.insert(place, "horizon_from", bands.left)
    return table
