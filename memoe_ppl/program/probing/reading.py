"""Which of its data a program reads, found by changing each column and running it again."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from memoe_ppl.program.data import Data

Unread = dict[str, tuple[int, ...]]  # places of columns, by field of `Data` and for "u"

_FIELDS = ("offset", "x", "gate", "w", "covariates", "subject_covariates", "bounds")
# NaN passes through any arithmetic, a factor of 0 too. The others flip comparisons.
_CHANGES = (np.nan, 1e30, -1e30, 0.0)


def unread_columns(run: Callable[[Data, Any], list[Any]], data: Data, u: Any) -> Unread:
    """The columns that change nothing in ``run(data, None)``, and the entries of `u` [subjects, q]
    that change nothing in ``run(data, u)``."""

    def unread(columns: Any, outputs: Callable[[Any], list[Any]]) -> tuple[int, ...]:
        before = outputs(columns) if _width(columns) else []

        def same(after: list[Any]) -> bool:
            return all(np.array_equal(*pair, True) for pair in zip(before, after, strict=True))

        return tuple(
            place
            for place in range(_width(columns))
            if all(same(outputs(_with(columns, place, value))) for value in _CHANGES)
        )

    def of_field(field: str) -> tuple[int, ...]:
        return unread(getattr(data, field), lambda new: run(data._replace(**{field: new}), None))

    return {field: of_field(field) for field in _FIELDS} | {"u": unread(u, lambda u: run(data, u))}


def _width(columns: Any) -> int:
    if isinstance(columns, dict):
        return len(columns)
    return 1 if columns.ndim == 1 else columns.shape[1]


def _with(columns: Any, place: int, value: float) -> Any:
    if isinstance(columns, dict):
        name = list(columns)[place]
        return columns | {name: _with(columns[name], 0, value)}
    changed = np.array(columns)
    changed.reshape(len(changed), -1)[:, place] = value
    return jnp.asarray(changed)
