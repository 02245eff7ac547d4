"""Spreadsheets and the formats of statistical packages, through existing readers."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.reading.delimited import decode
from memoe_ppl.design.tables.reading.grid import Row
from memoe_ppl.errors import DataError

WORKBOOKS = (".xlsx", ".xlsm", ".xls")
ENCODED = (".sav", ".zsav", ".sas7bdat", ".xpt")
TYPED = (".parquet", ".pq", ".feather", ".arrow", ".dta", *ENCODED)


@contextmanager
def _reading(kind: str, extra: str = "") -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"Reading {kind} files needs the {extra!r} extra: pip install 'memoe_ppl[{extra}]'"
        ) from error
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each reader has its own types for a damaged file
        raise DataError(
            f"Cannot read this as a file of {kind} ({error}). Check that it is whole and that "
            "its suffix matches its format."
        ) from None


def read_sheet(file: Path, sheet: str | int | None) -> list[Row]:
    """Return the rows of the chosen sheet, or of the only one that holds anything."""
    with _reading("Excel", "excel"), pd.ExcelFile(file) as book:
        names = book.sheet_names
        if sheet is not None and sheet not in names:
            if str(sheet) not in map(str, range(1, len(names) + 1)):
                raise DataError(
                    f"There is no sheet {sheet!r}. Give a position counted from 1, or one of "
                    f"{listing(names, 20)}."
                )
            sheet = names[int(sheet) - 1]
        wanted = names if sheet is None else [sheet]
        grids = pd.read_excel(book, wanted, header=None, dtype=object, na_filter=False)
    used = [name for name in wanted if not grids[name].empty]
    if len(used) > 1:
        raise DataError(f"Several sheets hold data: {listing(used, 20)}. Choose one with sheet=.")
    rows = grids[used[0]].to_numpy().tolist() if used else []
    return [(line, [_cell(value) for value in row]) for line, row in enumerate(rows, start=1)]


def _cell(value: Any) -> Any:
    if isinstance(value, str | bool):
        return str(value).strip()
    return "" if pd.isna(value) else value


def read_typed(file: Path, encoding: str | None) -> pd.DataFrame:
    """Read a format that stores its own column names and types."""
    suffix = file.suffix.lower()
    if suffix == ".dta":
        return _read_stata(file)
    if suffix in (".sav", ".zsav"):
        return _read_spss(file, encoding)
    if suffix in (".sas7bdat", ".xpt"):
        return _read_sas(file, encoding)
    with _reading("Parquet or Feather", "parquet"):
        from pyarrow import feather, parquet

        reader = parquet if suffix in (".parquet", ".pq") else feather
        # Integers with gaps must not pass through floats, where large ids merge.
        table = reader.read_table(file).to_pandas(integer_object_nulls=True)
    for name in table.columns[table.dtypes == "object"]:
        if pd.api.types.infer_dtype(table[name]) == "integer":
            table[name] = pd.array(table[name].tolist())
    return table


def _read_stata(file: Path) -> pd.DataFrame:
    with _reading("Stata"):
        table = pd.read_stata(file, convert_categoricals=False)
        with pd.read_stata(file, iterator=True) as reader:
            labels = reader.value_labels()
            # pandas has no public way to tell which set of labels a variable uses.
            sets = getattr(reader, "_lbllist", table.columns)
    return _label(table, {c: labels[s] for c, s in zip(table, sets, strict=True) if s in labels})


def _read_spss(file: Path, encoding: str | None) -> pd.DataFrame:
    with _reading("SPSS", "spss"):
        import pyreadstat

        table, meta = pyreadstat.read_sav(str(file), encoding=encoding)
    return _label(table, meta.variable_value_labels)


def _label(table: pd.DataFrame, labels: dict[str, Any]) -> pd.DataFrame:
    """Make a factor of each column whose every value has a label of its own."""
    for name, by_value in labels.items():
        values = sorted(table[name].dropna().unique())
        levels = [by_value.get(value) for value in values]
        if values and None not in levels and len(set(levels)) == len(levels):
            codes = pd.Index(values).get_indexer(table[name])
            table[name] = pd.Categorical.from_codes(codes, levels)
    return table


def _read_sas(file: Path, encoding: str | None) -> pd.DataFrame:
    transport = file.suffix.lower() == ".xpt"
    with _reading("SAS"):
        default = None if transport else "infer"
        kind = "xport" if transport else "sas7bdat"
        table = pd.read_sas(file, format=kind, encoding=encoding or default)
    for name, column in table.items():
        if transport and column.dtype.kind == "f":  # pandas decodes an IBM zero as 16^-65
            table[name] = column.mask(column.abs() == 16.0**-65, 0.0)
        elif pd.api.types.infer_dtype(column) == "bytes":
            raw = column.dropna().unique()
            texts = decode(b"\x1e".join(raw), None).split("\x1e")
            table[name] = column.map(dict(zip(raw, texts, strict=True)))
    return table
