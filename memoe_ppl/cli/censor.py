"""The command's option for ``censor=``."""

import argparse


def add_censor(group: "argparse._ActionsContainer") -> None:
    group.add_argument(
        "--censor",
        nargs=2,
        type=_limit,
        metavar=("LOWER", "UPPER"),
        help="limits at which the formula's left side is censored: each a number, a column or none",
    )


def _limit(text: str) -> float | str | None:
    if not text.strip():
        raise argparse.ArgumentTypeError("a limit is a number, a column's name or none")
    try:
        return float(text)
    except ValueError:
        return None if text.casefold() == "none" else text
