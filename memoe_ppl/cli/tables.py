"""The command's tables: the options for reading them, and writing them as CSV."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import memoe_ppl as mm

if TYPE_CHECKING:
    import pandas as pd  # --help need not wait for it


def add_reading_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading tables (each is detected unless given)").add_argument
    add("--encoding", help="such as cp1250")
    add("--separator", metavar="CHAR", help="between the columns")
    add("--decimal", metavar="CHAR", help="the decimal mark")
    add("--header", type=int, metavar="LINE", help="the line of the column names, from 1")
    add("--skip", type=int, nargs="+", default=[], metavar="LINE", help="lines to leave out")
    add("--sheet", help="an Excel sheet or a SAS transport member: its name or number")
    add("--text", nargs="+", default=[], metavar="COLUMN", help="columns to keep as text")
    add("--na", nargs="+", metavar="TEXT", help="the spellings or codes of a missing value")
    for flag, form in ("--codes", "their codes"), ("--value-labels", "factors of their labels"):
        add(
            flag,
            nargs="*",
            metavar="COLUMN",
            help=f"Stata or SPSS columns to read as {form}; all if none is named",
        )


def read(path: Path, options: argparse.Namespace) -> "pd.DataFrame":
    given = {
        name: getattr(options, name)
        for name in ("encoding", "separator", "decimal", "header", "skip", "text")
    }
    for name in "codes", "value_labels":
        columns = getattr(options, name)
        given[name] = columns is not None and (columns or True)
    sheet = int(options.sheet) if options.sheet and options.sheet.isdecimal() else options.sheet
    return mm.read_table(path, **given, sheet=sheet, missing=options.na)


def as_csv(table: "pd.DataFrame") -> str:
    """A spreadsheet would run text that begins like a formula; an apostrophe keeps it text."""
    from memoe_ppl.design.tables.reading.apostrophes import escaped

    return escaped(table).to_csv(index=False, lineterminator="\n")
