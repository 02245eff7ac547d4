"""Bytes to text, and text to rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from memoe_ppl.design.messages import show
from memoe_ppl.design.tables.reading.grid import Row
from memoe_ppl.errors import DataError, TableWarning, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATORS = "\t;|,"  # the comma loses a tie, as it also occurs inside numbers and names
_SAMPLE_ROWS = 200
_R_HEADER = re.compile(r'"[^"\n]*"(?: "[^"\n]*")+\n')
_MOMENT = r"(?<!\S)\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?(?!\S)"
_RIVAL = 0.6  # of the best separator's score; one that has more may be the true one


def decode(raw: bytes, encoding: str | None) -> str:
    """Decode by the byte-order mark, else by `encoding`, else by what the bytes allow.

    Every line of the result ends in a plain newline.
    """
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    declared = marked or encoding or _unmarked_utf16(raw)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")) or (not declared and 0 in raw):
        raise _not_text()
    try:
        text = raw.decode(declared or "utf-8")
    except LookupError:
        raise _no_encoding(encoding) from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if declared:
            raise DataError(f"Line {line} is not valid {declared}. Check the encoding.") from None
        text = raw.decode("cp1252", "replace")
        _check_western(text, text.split("\n", line)[line - 1], f"Line {line}")
    if "\0" in text:
        raise _not_text()
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def decode_values(values: list[bytes], encoding: str | None) -> list[str]:
    """Decode the texts of a binary format that does not say its encoding."""
    try:
        return [value.decode(encoding or "utf-8") for value in values]
    except LookupError:
        raise _no_encoding(encoding) from None
    except UnicodeDecodeError as error:
        if encoding:
            raise DataError(
                f"{show(error.object)} is not valid {encoding}. Check the encoding."
            ) from None
        texts = [value.decode("cp1252", "replace") for value in values]
        _check_western("\n".join(texts), error.object.decode("cp1252", "replace"), "A value")
        return texts


def _no_encoding(encoding: str | None) -> DataError:
    return DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.")


def _not_text() -> DataError:
    return DataError(
        "This is not a text file. Give it the suffix of its format (.xlsx, .xls, .parquet, "
        ".feather, .dta, .sav, .sas7bdat, .xpt), unzip it, or export it as CSV."
    )


def _unmarked_utf16(raw: bytes) -> str | None:
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 8 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _check_western(text: str, example: str, place: str) -> None:
    """No file says which code page it is in, so the guess is never silent."""
    words = re.findall(r"\w*[^\x00-\x7f]+\w*", example)
    problem = f"{place} is not UTF-8. As Windows-1252 it has {show(words[0])}"
    # Western words rarely have a run of accents, or a symbol inside; Ã and Â betray stray UTF-8.
    if re.search(r"\ufffd|[^\x00-\x7f]{4}|[ÃÂ][\x80-\xbf]|[a-z][‡ˆ‰†¡-¬¯³¸-¿ƒ„‚][a-z]", text):
        raise DataError(
            f"{problem}, and the text does not look Western European. Pass encoding=, such as "
            "'cp1250', 'cp1251', 'mac_roman', 'shift_jis' or 'gbk', or save the file as UTF-8."
        )
    warn(f"{problem}. If that is wrong pass encoding=; if right, encoding='cp1252'.", TableWarning)


def find_separator(text: str, separator: str | None, header: int | None) -> tuple[str, str]:
    """Return the text without Excel's line "sep=;", and the separator."""
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text, re.IGNORECASE):
        text, separator = text[declared.end() :], separator or declared[1]
    if separator is None and _R_HEADER.match(text):
        separator = " "
    if separator is None:
        separator = _detect_separator(text, header or 1)
    separator = "\t" if separator == r"\t" else separator
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise DataError(f"separator must be one character, such as ';', not {separator!r}.")
    return text, separator


def requote(text: str, separator: str) -> str:
    """Quote as CSV does where R's write.table does not.

    R writes a quote inside a field with a backslash, and leaves the space in a date-time bare.
    """
    head = _R_HEADER.match(text) if separator == " " else None
    if '\\"' in text and (head or not _quotes_close(text, separator)):
        doubled = text.replace('\\"', '""')
        text = doubled if _quotes_close(doubled, separator) else text
    if head and ":" in text and (found := re.search(_MOMENT, text)):
        line = text[text.rfind("\n", 0, found.start()) + 1 :].partition("\n")[0]
        names, cells = (next(_rows(part, " ", strict=False))[1] for part in (head[0], line))
        if len(cells) > len(names) + bool(re.match(r'"\d+" ', line)):  # beyond a row's number
            return re.sub(f'"[^"]*"|({_MOMENT})', lambda m: f'"{m[1]}"' if m[1] else m[0], text)
    return text


def _quotes_close(text: str, separator: str) -> bool:
    try:
        split_rows(text, separator)
    except DataError:
        return False
    return True


def split_rows(text: str, separator: str) -> list[Row]:
    """Return the rows with their line numbers."""
    return list(_rows(text, separator, strict=True))


def starts_quoted(text: str, *lines: int) -> bool:
    """Whether each of these lines begins with a quote."""
    start, quoted = 0, []
    for line in range(1, max(lines) + 1):
        quoted += [text.startswith('"', start)] * (line in lines)
        start = text.find("\n", start) + 1
    return all(quoted)


def _rows(text: str, separator: str, strict: bool) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif strict and '" ' in text:  # padding after a closing quote is harmless
        padding = re.compile(rf'(?<=[^"])" +(?={re.escape(separator)}|$)')
        lines = (padding.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for cells in reader:
            yield start, [cell.strip() for cell in cells]
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"Line {start} has a quote that does not close its field ({error}). "
                'Close it, and write a quote inside a quoted field as "".'
            ) from None


def _detect_separator(text: str, first_line: int) -> str:
    """Choose the separator under which most rows have the same number of fields."""

    def agreement(separator: str) -> float:
        rows = (
            r for n, r in _rows(text[:1_000_000], separator, False) if n >= first_line and any(r)
        )
        lengths = [len(row) for row in itertools.islice(rows, _SAMPLE_ROWS)]
        one_short = len(lengths) > 1 and lengths[0] > 1 and set(lengths[1:]) == {lengths[0] + 1}
        if one_short and not (separator == " " and "\t" in text):
            lengths[0] += 1  # R gives its row names no header
        widths = Counter(lengths)
        best = max((n for width, n in widths.items() if width > 1), default=0)
        return best / max(widths.total(), 1) if best > 1 or widths.total() == 1 else 0

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] < 1 and agreement(" ") == 1:
        return " "
    # Decimal commas in every row can outvote the true separator when a title has a comma too.
    rivals = [s for s in _SEPARATORS[:-1] if scores[s] >= max(_RIVAL * scores[best], 0.5)]
    if best == "," and rivals and not _splits_header(text, rivals[0], ","):
        return rivals[0]
    return best if scores[best] else ","


def _splits_header(text: str, rival: str, separator: str) -> bool:
    """Whether a line with `separator` but no `rival` directly precedes the first with `rival`."""
    lines = text[:100_000].splitlines()
    first = next((i for i, line in enumerate(lines) if rival in line), 0)
    has_digits = bool(re.search(r"\d", lines[first]))
    return first > 0 and separator in lines[first - 1] and has_digits
