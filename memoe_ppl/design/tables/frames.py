"""Accept the kinds of table that users have, and find columns in them."""

import os
from collections.abc import Container, Mapping

import numpy as np
import pandas as pd

from memoe_ppl.design.messages import listing, suggestion
from memoe_ppl.errors import DataError
from memoe_ppl.untyped import TableLike


def as_table(data: TableLike) -> pd.DataFrame:
    """Return `data` as a pandas DataFrame; one that already is one is not copied.

    Parameters
    ----------
    data
        A pandas or polars DataFrame, an Arrow table, or a dict of columns.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return _from_mapping(data)
    kind = (type(data).__module__.partition(".")[0], type(data).__name__)
    if kind == ("polars", "DataFrame"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    if kind == ("pyarrow", "Table"):
        return data.to_pandas(integer_object_nulls=True)
    advice = ""
    if isinstance(data, str | os.PathLike):
        advice = " Read a file with read_table(path) first."
    elif isinstance(data, pd.Series):
        advice = " For one row of a table write table.iloc[[i]]."
    elif kind[1] == "LazyFrame":
        advice = " Call .collect() first."
    raise DataError(
        f"The data must be a pandas or polars DataFrame or a dict of columns, not {kind[1]}."
        + advice
    )


def _from_mapping(data: Mapping[object, TableLike]) -> pd.DataFrame:
    lengths = {name: len(v) for name, v in data.items() if pd.api.types.is_list_like(v)}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns must be equally long, but their lengths are {lengths}.")
    try:
        columns = {name: _from_any(column) for name, column in data.items()}
        return pd.DataFrame(columns, index=[0] if data and not lengths else None)
    except (ValueError, TypeError) as error:
        raise DataError(f"The dict does not make a table of 1-D columns: {error}") from None


def _from_any(column: object) -> TableLike:
    """pandas would read another library's column as plain values, without its categories."""
    library = type(column).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(column, "to_pandas"):
        return column.to_pandas(integer_object_nulls=True).array
    if library == "polars" and type(column).__name__ == "Series":
        return pd.Series(_from_polars(column)).array
    return column


def _from_dictionary(column: pd.Series | pd.Index) -> pd.Series | pd.Index:
    """An Arrow dictionary is a categorical."""
    kind = getattr(column.dtype, "pyarrow_dtype", None)
    if not hasattr(kind, "index_type"):
        return column
    labels = column.array.__arrow_array__().to_pandas().array
    return pd.Series(labels, column.index) if isinstance(column, pd.Series) else pd.Index(labels)


def _from_polars(column: TableLike) -> object:
    """Convert without pyarrow, and without passing integers through floats."""
    dtype = column.dtype
    if dtype.is_integer() and str(dtype).endswith(("Int8", "16", "32", "64")):
        values = column.fill_null(0).to_numpy()
        missing = column.is_null().to_numpy()
        return pd.arrays.IntegerArray(values, missing) if missing.any() else values
    if dtype.is_float() or type(dtype).__name__ in ("Date", "Datetime", "Duration"):
        return column.to_numpy()
    if type(dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), dtype.categories.to_list(), ordered=True)
    if type(dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    return pd.Series(column.to_list(), dtype=object)


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Whether `name` is a column or a level of the index."""
    return name in map(str, frame.columns) or name in frame.index.names


def find_columns(frame: pd.DataFrame, names: list[str]) -> dict[str, pd.Series | pd.Index]:
    """Look each name up among the columns, then among the levels of the index."""
    labels = [str(label) for label in frame.columns]
    found = {}
    for name in names:
        if (labels.count(name) or list(frame.index.names).count(name)) > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename or drop one.")
        if name in labels:
            found[name] = frame.iloc[:, labels.index(name)]
        elif name in frame.index.names:
            found[name] = frame.index.get_level_values(name)
        else:
            raise DataError(
                f"The data have no column {name!r}.{suggestion(name, labels)} "
                f"The columns are: {listing(labels, 20) or 'none'}."
            )
    return {name: _from_dictionary(column) for name, column in found.items()}


def refuse_near_miss(frame: pd.DataFrame, name: str, others: Container[str]) -> None:
    """An optional column must not pass for absent because of capitals or padding."""
    for label in [*frame.columns, *frame.index.names]:
        if label not in others and str(label).strip().casefold() == name.strip().casefold():
            raise DataError(
                f"The data have no column {name!r}, but one named {label!r}. "
                "Rename it if it is the same, or else drop it."
            )


def locate(index: pd.Index, bad: np.ndarray) -> str:
    """Say how many rows are flagged, and where the first are."""
    labels = index[bad]
    rest = ", ..." if len(labels) > 3 else ""
    noun = "row" if len(labels) == 1 else "rows"
    return f"{len(labels):,} {noun} (index {listing(labels[:3])}{rest})"
