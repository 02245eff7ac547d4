"""Names for the few things that no type describes."""

from typing import Any

TableLike = Any  # what users pass as a table: pandas', Polars', Arrow's, or a mapping of columns
Options = dict[str, Any]  # keyword arguments that are passed on
Record = dict[str, Any]  # what JSON holds
