"""Which of its data a program reads, found by changing each column and running it again."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.program.data import Data

Columns = AnyArray  # a field of `Data`, or u: an array, or a dict of columns
Unread = dict[str, tuple[int, ...]]  # places of columns, by field of `Data` and for "u"

_FIELDS = ("offset", "x", "gate", "w", "covariates", "subject_covariates", "bounds")
# NaN passes through any arithmetic, a factor of 0 too. The others flip comparisons.
_CHANGES = (np.nan, 1e30, -1e30, 0.0)


def unread_columns(
    run: Callable[[Data, Array | None], list[Array]], data: Data, u: Array
) -> Unread:
    """The columns that change nothing in ``run(data, None)``, and the entries of `u` [subjects, q]
    that change nothing in ``run(data, u)``."""

    def unread(columns: Columns, outputs: Callable[[Columns], list[Array]]) -> tuple[int, ...]:
        before = outputs(columns) if _width(columns) else []

        def same(after: list[Array]) -> bool:
            return all(np.array_equal(*pair, True) for pair in zip(before, after, strict=True))

        return tuple(
            place
            for place in range(_width(columns))
            if all(same(outputs(_with(columns, place, value))) for value in _CHANGES)
        )

    def of_field(field: str) -> tuple[int, ...]:
        return unread(getattr(data, field), lambda new: run(data._replace(**{field: new}), None))

    return {field: of_field(field) for field in _FIELDS} | {"u": unread(u, lambda u: run(data, u))}


def _width(columns: Columns) -> int:
    if isinstance(columns, dict):
        return len(columns)
    return 1 if columns.ndim == 1 else columns.shape[1]


def _with(columns: Columns, place: int, value: float) -> Columns:
    if isinstance(columns, dict):
        name = list(columns)[place]
        return columns | {name: _with(columns[name], 0, value)}
    changed = np.array(columns)
    changed.reshape(len(changed), -1)[:, place] = value
    return jnp.asarray(changed)
