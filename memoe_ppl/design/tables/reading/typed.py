"""Formats that store their own column names and types."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.reading import times, xport
from memoe_ppl.design.tables.reading.delimited import decode_values
from memoe_ppl.design.tables.reading.foreign import position_of, reading
from memoe_ppl.design.tables.reading.grid import tell_apart
from memoe_ppl.design.tables.reading.missing import Missing
from memoe_ppl.design.tables.value_labels import ValueLabels
from memoe_ppl.errors import DataError
from memoe_ppl.untyped import Options

_LABELLED = {"codes", "value_labels"}
#: By suffix, the options that each format has a use for, beside `missing`.
OPTIONS: dict[str, set[str]] = {
    **{suffix: set() for suffix in (".parquet", ".pq", ".feather", ".arrow")},
    **{suffix: {"encoding", *_LABELLED} for suffix in (".sav", ".zsav")},
    ".dta": _LABELLED,
    ".sas7bdat": {"encoding"},
    ".xpt": {"encoding", "sheet"},
}


@dataclass
class _Labelled:
    """Values as the file has them, and by column their display formats and value labels."""

    table: pd.DataFrame
    formats: Mapping[str, str | None] = field(default_factory=dict)
    labels: dict[str, ValueLabels] = field(default_factory=dict)


def read_typed(
    file: Path, encoding: str | None, member: str | int | None, missing: Missing, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, ValueLabels]]:
    """The table, and by column the labels of its values that are not missing."""
    suffix, clocks = file.suffix.lower(), times.SAS
    if suffix == ".dta":
        stored = _read_stata(file, missing)
    elif suffix in (".sav", ".zsav"):
        stored, clocks = _read_spss(file, encoding), times.SPSS
    elif suffix == ".xpt":
        stored = _read_transport(file, encoding, member, notes)
    elif suffix == ".sas7bdat":
        stored = _read_sas(file, encoding)
    else:
        stored = _read_arrow(file)
    table = stored.table
    for j, name in enumerate(table):
        column = missing.mask(table.iloc[:, j])
        if column.dtype.kind == "f" and (clock := times.clock_of(stored.formats.get(name), clocks)):
            if (converted := times.as_times(column, clock)) is None:
                notes.append(
                    f"Column {name!r} is too large for its date format, and stays numeric."
                )
            else:
                column = converted
        table.isetitem(j, column)
    labels = {}
    for name, by_code in stored.labels.items():
        codes = missing.mask(pd.Series(list(by_code))).dropna()
        if table[name].dtype.kind not in "mM":
            labels[name] = {code: by_code[code] for code in codes}
    return table, labels


def _read_arrow(file: Path) -> _Labelled:
    with reading("Parquet or Feather", "parquet"):
        from pyarrow import feather, parquet

        reader = parquet if file.suffix.lower() in (".parquet", ".pq") else feather
        # Integers with gaps must not pass through floats, where large ids merge.
        table = reader.read_table(file).to_pandas(integer_object_nulls=True)
    for name in table.columns[table.dtypes == "object"]:
        if pd.api.types.infer_dtype(table[name]) == "integer":
            table[name] = pd.array(table[name].tolist())
    return _Labelled(table)


def _read_stata(file: Path, missing: Missing) -> _Labelled:
    with reading("Stata"):
        table = pd.read_stata(file, convert_categoricals=False)
        with pd.read_stata(file, iterator=True) as reader:
            labels = reader.value_labels()
            # pandas has no public way to tell which set of labels a variable uses.
            sets = getattr(reader, "_lbllist", table.columns)
        if missing.has_numbers and (dates := list(table.select_dtypes("datetime"))):
            counts = pd.read_stata(file, convert_categoricals=False, convert_dates=False)
            table[dates] = table[dates].mask(counts[dates].apply(missing.mask).isna())
    extended = 2_147_483_621  # from here up, the codes of a set of labels are ., .a, ..., .z
    by_column = {
        name: {int(code): label for code, label in labels[own].items() if code < extended}
        for name, own in zip(table, sets, strict=True)
        if own in labels
    }
    return _Labelled(table, labels=by_column)


def _read_spss(file: Path, encoding: str | None) -> _Labelled:
    with reading("SPSS", "spss"):
        import pyreadstat

        # Its own conversion would wrap durations at 24 hours.
        table, meta = pyreadstat.read_sav(
            str(file), encoding=encoding, disable_datetime_conversion=True
        )
        declared: Options = pyreadstat.read_sav(
            str(file), encoding=encoding, metadataonly=True, user_missing=True
        )[1].missing_ranges
    labels = {
        name: {
            code: label
            for code, label in by_code.items()
            if not any(span["lo"] <= code <= span["hi"] for span in declared.get(name, ()))
        }
        for name, by_code in meta.variable_value_labels.items()
    }
    return _Labelled(table, meta.original_variable_types, labels)


def _read_transport(
    file: Path, encoding: str | None, member: str | int | None, notes: list[str]
) -> _Labelled:
    with reading("SAS"):
        members = xport.members(file.read_bytes())
        names = [name for name, _ in members]
        if member is None and len(members) > 1:
            raise DataError(
                f"It holds several members: {listing(names, 20)}. Choose one with sheet=."
            )
        _, records = members[0 if member is None else position_of(member, names, "member")]
        names, columns, formats = xport.read_member(records, encoding)
    names = tell_apart(names, "The file", notes)
    table = pd.DataFrame(dict(zip(names, columns, strict=True)))
    return _Labelled(table, dict(zip(names, formats, strict=True)))


def _read_sas(file: Path, encoding: str | None) -> _Labelled:
    with reading("SAS", "sas"):
        try:
            import pyreadstat
        except ImportError:
            return _read_sas_with_pandas(file, encoding)
        table, meta = pyreadstat.read_sas7bdat(
            str(file), encoding=encoding, disable_datetime_conversion=True
        )
    return _Labelled(table, meta.original_variable_types)


def _read_sas_with_pandas(file: Path, encoding: str | None) -> _Labelled:
    """pandas converts the commoner dates itself, and leaves the others and durations to us."""
    with pd.read_sas(file, format="sas7bdat", encoding=encoding or "infer", iterator=True) as sas:
        table, formats = sas.read(), [column.format for column in sas.columns]
    if "" in table.columns:
        raise ImportError("pandas has misread the names of the columns")
    for name, column in table.items():
        if pd.api.types.infer_dtype(column) == "bytes":
            raw = column.dropna().unique().tolist()
            table[name] = column.map(dict(zip(raw, decode_values(raw, None), strict=True)))
    names = [form.decode("latin-1") if isinstance(form, bytes) else form for form in formats]
    return _Labelled(table, dict(zip(table, names, strict=False)))
