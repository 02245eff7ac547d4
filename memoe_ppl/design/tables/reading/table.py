"""Choose a reader for a file."""

import gzip
import os
import zlib
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path

import pandas as pd

from memoe_ppl.design.limits import check_choice
from memoe_ppl.design.messages import listing, show, suggestion
from memoe_ppl.design.tables.reading import apostrophes, bulk, delimited, grid, sheets, typed
from memoe_ppl.design.tables.reading.cells import Typing, check_names, convert_columns
from memoe_ppl.design.tables.reading.missing import USUAL, Missing
from memoe_ppl.design.tables.subjects import case_twins
from memoe_ppl.design.tables.value_labels import ValueLabels, with_labels
from memoe_ppl.errors import DataError, TableWarning, warn

# Text with no repeat in so many rows is no factor, and slow to compare. A fit checks its own ids.
_FIRST_ROWS = 5000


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
    missing: str | float | Iterable[str | float] | None = None,
    codes: bool | str | Iterable[str] = False,
    value_labels: bool | str | Iterable[str] = False,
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
        An Excel sheet or a member of a SAS transport file: its name, or its position from 1.
    text
        Columns to keep as text. Those with leading zeros, such as 007, are kept anyway.
    missing
        The spellings of a missing value, in place of the usual ones. Empty is always missing.
        Numbers are compared as numbers, so -99 also matches -99.00.
    codes, value_labels
        Stata or SPSS columns to read as their codes, or as factors of their value labels; True
        means all. Any other column is a factor if it has several labels and one for every value.

    Warns
    -----
    TableWarning
        If a guess was made, columns were renamed, or values differ only in letter case.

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
    for line in skip if header is None else [header, *skip]:
        if not isinstance(line, Integral) or int(line) < 1:
            raise DataError(f"header and skip are line numbers counted from 1, not {line!r}.")
    absent = Missing.of(None if missing is None else _as_list(missing))
    dialect = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    layout = {"header": header, "skip": skip or None, "text": text or None}
    labelling = {"codes": _choice(codes), "value_labels": _choice(value_labels)}
    given = {name for name, value in (dialect | layout | labelling).items() if value is not None}
    suffix, typing = file.suffix.lower(), Typing(separator, decimal, text, absent)
    notes: list[str] = []
    try:
        _check_exists(file)
        if suffix in typed.OPTIONS:
            _refuse_options(given - typed.OPTIONS[suffix])
            table, labels = typed.read_typed(file, encoding, sheet, absent, notes)
            table = _label(table, labels, **labelling)
        elif suffix in sheets.WORKBOOKS:
            _refuse_options(given & {"encoding", "separator", *labelling})
            if not file.stat().st_size:
                raise DataError("The file is empty. Save or copy it again.")
            rows, merges = sheets.read_sheet(file, sheet)
            head, body = grid.find_body(rows, header, skip)
            columns = grid.columns_of(head, body, False, merges, notes)
            table = convert_columns(columns, [line for line, _ in body], typing)
        else:
            _refuse_options(given & {"sheet", *labelling})
            content = delimited.decode(_read_bytes(file), encoding)
            table = _read_delimited(content, header, skip, typing, notes)
    except DataError as error:
        raise DataError(f"{file.name}: {error}") from None
    if suffix not in typed.OPTIONS:
        table = apostrophes.unescaped(table, notes)
        notes += _note_unlisted(table, absent, text)
    for note in notes + _note_letter_case(table):
        warn(f"{file.name}: {note}", TableWarning)
    return table


def _read_delimited(
    content: str, header: int | None, skip: list[int], typing: Typing, notes: list[str]
) -> pd.DataFrame:
    content, separator = delimited.find_separator(content, typing.separator, header)
    content, typing = delimited.requote(content, separator), typing._replace(separator=separator)
    if (table := bulk.read_long(content, header, skip, typing, notes)) is not None:
        return table
    head, body = grid.find_body(delimited.split_rows(content, separator), header, skip)
    quoted = delimited.starts_quoted(content, head[0], body[0][0])
    row_names = grid.has_row_names(head, body, separator, quoted, notes)
    columns = grid.columns_of(head, body, row_names, [], notes)
    return convert_columns(columns, [line for line, _ in body], typing)


def _choice(columns: object) -> list[str] | bool | None:
    """True for all columns, None for none, or a list of them."""
    if columns is None or isinstance(columns, bool):
        return columns or None
    return _as_list(columns) or None


def _label(
    table: pd.DataFrame,
    labels: dict[str, ValueLabels],
    codes: list[str] | bool | None,
    value_labels: list[str] | bool | None,
) -> pd.DataFrame:
    """Columns that are named take precedence over the other option's True."""
    as_codes = codes if isinstance(codes, list) else []
    as_labels = value_labels if isinstance(value_labels, list) else []
    check_names("codes", as_codes, list(table))
    check_names("value_labels", as_labels, list(table))
    if set(as_codes) & set(as_labels) or codes is value_labels is True:
        raise DataError("codes and value_labels ask for the same column. Leave it out of one.")
    if unlabelled := [name for name in as_labels if name not in labels]:
        raise DataError(
            f"value_labels names {listing(unlabelled)}, but the columns with value labels are: "
            f"{listing(labels, 20) or 'none'}."
        )
    if value_labels is True:
        as_labels = [name for name in labels if labels[name] and name not in as_codes]
    return with_labels(table, labels, as_labels, list(labels) if codes is True else as_codes)


def _note_unlisted(table: pd.DataFrame, missing: Missing, text: list[str]) -> list[str]:
    """Who lists only codes seldom means NA to become a level."""
    if not missing.only_numbers:
        return []
    found = {
        name: column[usual].iloc[0]
        for name, column in table.items()
        if name not in text and column.dtype.kind == "O" and (usual := column.isin(USUAL)).any()
    }
    if not found:
        return []
    spellings = list(dict.fromkeys(found.values()))
    return [
        f"missing= replaces the usual spellings, so {listing(spellings)} in {listing(found)} "
        "stays text, and would be a level or a subject. If it means a missing value, list it too."
    ]


def _note_letter_case(table: pd.DataFrame) -> list[str]:
    found = []
    for name, column in table.items():
        is_text = pd.api.types.infer_dtype(column) in ("string", "categorical")
        if is_text and len(column) > _FIRST_ROWS and column.iloc[:_FIRST_ROWS].is_unique:
            continue
        if is_text and (twins := case_twins(column.unique().tolist())):
            found.append(f"{show(twins[0][0])} and {show(twins[0][1])} in {name!r}")
    if not found:
        return []
    return [
        f"Some values differ only in letter case, and would be different levels or subjects: "
        f"{'; '.join(found)}. If they are the same, spell them alike, as with .str.lower()."
    ]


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
