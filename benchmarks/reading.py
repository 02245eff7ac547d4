"""Time `read_table` beside `pandas.read_csv` on long, clean CSV files.

Run it on an otherwise idle machine. Each figure is the least of several runs.
"""

import argparse
import csv
import functools
import gc
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

import memoe_ppl as mm


def visits(n_rows: int) -> pd.DataFrame:
    rng, row = np.random.default_rng(0), np.arange(n_rows)
    y = np.where(rng.random(n_rows) < 0.02, np.nan, rng.normal(10, 3, n_rows))
    arm = np.array(["placebo", "low dose", "high dose"])[row // 10 % 3]
    columns = {"id": row // 10, "week": 4 * (row % 10), "arm": arm, "x": rng.normal(size=n_rows)}
    return pd.DataFrame(columns | {"y": y})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--cpu", action="store_true", help="count CPU time, not the clock's")
    options = parser.parse_args()
    timer = time.process_time if options.cpu else time.perf_counter
    data = visits(options.rows)
    text_ids = data.assign(id=data["id"].map("P{:06}".format)).round(4)
    stamps = pd.date_range("2020-01-01", periods=options.rows, freq="min")
    as_r = {"index": True, "quoting": csv.QUOTE_NONNUMERIC, "lineterminator": "\r\n"}
    files = {  # the table, how it is written, and what pandas must be told
        "Full precision": (data, {}, {}),
        "Numbers only, 3 decimals": (data.drop(columns="arm").round(3), {}, {}),
        "Text ids": (text_ids, {}, {}),
        "A time stamp a row": (text_ids.assign(at=stamps.astype(str)), {}, {}),
        "Quotes, row names, CRLF": (text_ids, as_r, {}),
        "Semicolons, decimal commas": (text_ids, {}, {"sep": ";", "decimal": ","}),
    }
    print("| File | pandas, s | `read_table`, s | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "visits.csv"
        for name, (table, style, dialect) in files.items():
            table.to_csv(path, **{"index": False} | style | dialect)
            readers = functools.partial(pd.read_csv, path, **dialect), lambda: mm.read_table(path)
            expected, found = (read()[list(table)] for read in readers)
            pd.testing.assert_frame_equal(found, expected)
            theirs, ours = (
                min(timeit.repeat(read, "gc.enable()", timer, options.runs, 1, {"gc": gc}))
                for read in readers
            )
            print(f"| {name} | {theirs:.2f} | {ours:.2f} | {ours / theirs:.1f} |")


if __name__ == "__main__":
    main()
