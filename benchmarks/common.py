"""What the benchmarks share."""

import argparse
import contextlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import memoe_ppl as mm

warnings.simplefilter("ignore", mm.MEMoEWarning)  # the benchmarks count what they need of these

PBC_TERMS = (
    "years + age + chol0 + female + ascites + edema0 + trt + bili0 + albumin0 + protime0 + spiders0"
)
PBC_MODEL = mm.MEMoE(f"log_bili ~ {PBC_TERMS} + (1 + years | id)", 3, random_mean="~ stage0")


def arguments(description: str, replicates: int, parts=()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if parts:
        parser.add_argument("--part", nargs="+", choices=parts, help="default: all")
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--workers", type=int, default=2, help="processes; 0 runs in this one")
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder for the results")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def run_parts(description: str, replicates: int, *functions) -> None:
    """Run the functions that the command line names, or all."""
    parts = {function.__name__: function for function in functions}
    options = arguments(description, replicates, parts)
    for name in options.part or parts:
        parts[name](options)


def study(options: argparse.Namespace, name: str, replicate, scenarios) -> pd.DataFrame:
    """Run a study, or resume it from the output folder."""
    with mm.process_pool(options.workers) if options.workers else contextlib.nullcontext() as pool:
        store = options.out / f"{name}.jsonl"
        return mm.run_study(replicate, options.replicates, scenarios, store=store, executor=pool)


def match(params, truth: dict[str, np.ndarray]) -> np.ndarray:
    """For each true expert the nearest fitted one; a single fitted expert stands for the first."""
    beta = params["beta"].to_numpy()
    distance = ((truth["beta"][: len(beta), None] - beta) ** 2).sum(-1)
    return linear_sum_assignment(distance)[1]


def markdown(table: pd.DataFrame) -> str:
    table = table.reset_index().astype(str)
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
