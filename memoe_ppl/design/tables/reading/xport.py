"""SAS transport files, versions 5 and 8.

The layout is a run of 80-byte records: a library's header, then for each member its name, one
description a variable, and its rows end to end. pandas reads neither version 8 nor a short last
record rightly, and neither it nor ReadStat stops at the end of a member.
"""

import re
import struct
from typing import NamedTuple

import numpy as np
import pandas as pd

from memoe_ppl.design.tables.reading.delimited import decode_values
from memoe_ppl.errors import DataError

_RECORD = 80
_HEADER = b"HEADER RECORD*******"
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  .{52}HEADER RECORD\*{7}DSC", re.DOTALL)
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD")
_MISSING = np.frombuffer(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.uint8)


class _Variable(NamedTuple):
    name: bytes
    numeric: bool
    width: int
    format: str


def members(raw: bytes) -> list[tuple[str, bytes]]:
    """Each member's name and records."""
    if raw.startswith((b"**COMPRESSED**", b"LIB CONTROL")):
        raise DataError(
            "This was written by PROC CPORT, which only SAS reads. Export it with the XPORT "
            "engine, or as .sas7bdat."
        )
    starts = _aligned(_MEMBER, raw)
    if not raw.startswith(_HEADER + b"LIB") or not starts:
        raise ValueError("it lacks the header of a transport file")
    found = []
    for start, end in zip(starts, [*starts[1:], len(raw)], strict=True):
        member = raw[start:end]
        name = member[2 * _RECORD + 8 :][: 32 if _is_version_8(member) else 8]
        found.append((name.strip(b" \0").decode("latin-1"), member))
    return found


def read_member(
    member: bytes, encoding: str | None
) -> tuple[list[str], list[pd.Series], list[str]]:
    """Each variable's name, values and display format."""
    variables = _variables(member)
    starts = _aligned(_ROWS, member, first_only=True)
    if not starts:
        raise ValueError("it ends before its rows")
    rows = _rows(member[starts[0] + _RECORD :], sum(variable.width for variable in variables))
    edges = np.cumsum([variable.width for variable in variables])[:-1]
    columns = [
        pd.Series(_numbers(field)) if variable.numeric else _texts(field, encoding)
        for variable, field in zip(variables, np.split(rows, edges, axis=1), strict=True)
    ]
    names = decode_values([variable.name for variable in variables], encoding)
    return names, columns, [variable.format for variable in variables]


def _aligned(pattern: re.Pattern[bytes], raw: bytes, first_only: bool = False) -> list[int]:
    starts = []
    for match in pattern.finditer(raw):
        if match.start() % _RECORD == 0:
            starts.append(match.start())
            if first_only:
                break
    return starts


def _is_version_8(member: bytes) -> bool:
    return member.startswith(_HEADER + b"MEMBV8")


def _variables(member: bytes) -> list[_Variable]:
    size, count = int(member[74:78]), int(member[4 * _RECORD + 48 :][:10])
    variables = []
    for start in range(5 * _RECORD, 5 * _RECORD + count * size, size):
        kind, width, name, form, long = struct.unpack_from(">H2xH2x8s40x8s24x32s", member, start)
        if kind not in (1, 2) or width == 0 or (kind == 1 and width > 8):
            raise ValueError("a variable's description is damaged")
        name = (_is_version_8(member) and long.strip(b" \0")) or name.strip(b" \0")
        variables.append(_Variable(name, kind == 1, width, form.strip(b" \0").decode("latin-1")))
    return variables


def _rows(data: bytes, width: int) -> np.ndarray:
    """The bytes [rows, width]. No count is stored: blanks fill the last record."""
    count = len(data) // width
    if data[count * width :].strip(b" \0") or len(data) % _RECORD:
        raise ValueError("it is cut short")
    while count and len(data) - (count - 1) * width < _RECORD:
        if data[(count - 1) * width : count * width].strip(b" "):
            break
        count -= 1
    return np.frombuffer(data, np.uint8, count * width).reshape(count, width)


def _numbers(field: np.ndarray) -> np.ndarray:
    """IBM floats: a sign, a power of 16 in excess 64, and a fraction of up to 56 bits."""
    digits = np.zeros((len(field), 8), np.uint8)
    digits[:, 1 : field.shape[1]] = field[:, 1:]
    first, fraction = field[:, 0], digits.view(">u8")[:, 0].astype(float)
    size = np.ldexp(fraction, 4 * ((first & 0x7F).astype(np.int32) - 64) - 56)
    values = np.where(first & 0x80, -size, size)
    return np.where((fraction == 0) & np.isin(first, _MISSING), np.nan, values)


def _texts(field: np.ndarray, encoding: str | None) -> pd.Series:
    codes, distinct = pd.factorize(field.copy().view(f"S{field.shape[1]}")[:, 0].astype(object))
    texts = decode_values([value.rstrip(b" \0") for value in distinct], encoding)
    return pd.Series(texts).take(codes).reset_index(drop=True)
