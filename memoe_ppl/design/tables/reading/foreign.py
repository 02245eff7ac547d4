"""What the readers of other programs' formats share."""

from collections.abc import Iterator
from contextlib import contextmanager

from memoe_ppl.design.messages import listing
from memoe_ppl.errors import DataError


@contextmanager
def reading(kind: str, extra: str = "") -> Iterator[None]:
    """Turn a reader's failure into advice."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"Reading this {kind} file needs the {extra!r} extra: pip install 'memoe_ppl[{extra}]'"
        ) from error
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each reader has its own types for a damaged file
        raise DataError(
            f"Cannot read this as a file of {kind} ({error}). Check that it is whole and that "
            "its suffix matches its format."
        ) from None


def position_of(sheet: str | int, names: list[str], noun: str) -> int:
    """Find a sheet or a member by its name, in any letter case, or by its position from 1."""
    positions = [str(position) for position in range(1, len(names) + 1)]
    for wanted, keys in [
        (sheet, names),
        (str(sheet), positions),
        (str(sheet).casefold(), [name.casefold() for name in names]),
    ]:
        if wanted in keys:
            return keys.index(str(wanted))
    raise DataError(
        f"There is no {noun} {sheet!r}. Give a position counted from 1, or one of "
        f"{listing(names, 20)}."
    )
