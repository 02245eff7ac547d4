"""Choose a reader for a file."""

import gzip
import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from memoe_ppl.design.limits import check_choice
from memoe_ppl.design.messages import suggestion
from memoe_ppl.design.tables.reading import binary
from memoe_ppl.design.tables.reading.cells import convert_columns
from memoe_ppl.design.tables.reading.delimited import decode, split_rows
from memoe_ppl.design.tables.reading.grid import extract_columns
from memoe_ppl.errors import DataError


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    skip: Iterable[int] = (),
    sheet: str | int | None = None,
    text: str | Iterable[str] = (),
    missing: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Feather, Stata, SPSS or SAS file.

    What the file makes plain is detected. Where it is ambiguous, the error names the option that
    settles it. Stata, SPSS, SAS, Parquet and Feather files carry their own types and layout.

    Parameters
    ----------
    path
        The suffix chooses the reader. An unknown one means delimited text, which may be gzipped.
    encoding
        Such as "cp1250". Unicode is detected; other Western text is read as Windows-1252,
        with a warning.
    separator
        One character; " " means any run of spaces.
    decimal
        "." or ",". The other mark may then group thousands.
    header
        The line of the column names, counted from 1. Lines above it are ignored.
    skip
        Lines to ignore, counted from 1, such as a row of units or of totals.
    sheet
        An Excel sheet's name, or its position counted from 1.
    text
        Columns to keep as text. Those with leading zeros, such as 007, are kept anyway.
    missing
        The spellings of a missing value, in place of the usual ones. Empty is always missing.

    Raises
    ------
    DataError
        If the file cannot be read, or could be read in more than one way.
    ImportError
        If the format needs an extra that is not installed.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes the path of a file, not {type(path).__name__}.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    file, text, skip = Path(path).expanduser(), _as_list(text), _as_list(skip)
    spellings = None if missing is None else [str(item) for item in _as_list(missing)]
    dialect = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    layout = {"header": header, "skip": skip or None, "text": text or None, "missing": spellings}
    given = {name for name, value in {**dialect, **layout}.items() if value is not None}
    suffix = file.suffix.lower()
    try:
        _check_exists(file)
        if suffix in binary.TYPED:
            _refuse_options(given - ({"encoding"} if suffix in binary.ENCODED else set()))
            return binary.read_typed(file, encoding)
        if suffix in binary.WORKBOOKS:
            _refuse_options(given & {"encoding", "separator"})
            rows = binary.read_sheet(file, sheet)
        else:
            _refuse_options(given & {"sheet"})
            rows, separator = split_rows(decode(_read_bytes(file), encoding), separator, header)
        columns, lines = extract_columns(rows, header, skip)
        return convert_columns(columns, lines, separator, decimal, text, spellings)
    except DataError as error:
        raise DataError(f"{file.name}: {error}") from None


def _as_list(values: object) -> list:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _check_exists(file: Path) -> None:
    if file.is_dir():
        raise DataError("This is a folder. Give the path of a file.")
    if not file.exists():
        hint = suggestion(file.name, (other.name for other in file.parent.glob("*")))
        raise DataError(f"There is no such file in {file.parent.absolute()}.{hint}")


def _refuse_options(names: set[str]) -> None:
    if names:
        raise DataError(
            f"This kind of file has no use for {', '.join(sorted(names))}. Leave it out."
        )


def _read_bytes(file: Path) -> bytes:
    try:
        raw = file.read_bytes()
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"Cannot read the file: {error}") from None
