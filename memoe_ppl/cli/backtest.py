"""``memoe backtest``: score forecasts of held-out subjects, and save their calibration."""

from argparse import Namespace

import pandas as pd

import memoe_ppl as mm
from memoe_ppl.cli import commands
from memoe_ppl.cli.outputs import draw_unseen, outputs, save_figure
from memoe_ppl.cli.tables import as_csv, read

_FILES = ("backtest.txt", "backtest.csv", "forecasts.csv", "backtest.png", "calibration.json")


def run(options: Namespace) -> int:
    with outputs(options, options.out, _FILES) as files:
        check = mm.backtest(
            {f"K={k}": commands.model_of(options, k) for k in options.experts},
            read(options.table, options),
            options.time,
            options.origins,
            folds=options.folds,
            levels=options.levels,
            horizons=options.horizons,
            cut_training=options.cut_training,
            scale=options.scale,
            **commands.fit_options(options),
        )
        if files:
            files["backtest.txt"].write(f"{check!r}\n".encode())
            files["backtest.csv"].write(as_csv(_flat(check.table)).encode())
            files["forecasts.csv"].write(as_csv(check.rows).encode())
            draw_unseen()
            save_figure(check.plot().flat[0], files["backtest.png"])
            check.save(files["calibration.json"])
    print(check)
    return int((check.fits["problem"] != "").any())


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """With each band's two ends as numbers."""
    table = table.reset_index()
    place, bands = table.columns.get_loc("horizon"), pd.IntervalIndex(table.pop("horizon"))
    table.insert(place, "horizon_to", bands.right)
    table.insert(place, "horizon_from", bands.left)
    return table
