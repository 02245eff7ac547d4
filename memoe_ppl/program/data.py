"""What a program is given."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import jax

from memoe_ppl.inference.array_types import AnyArray

_FURTHER = ("observed", "subject_observed", "subject_covariates", "bounds", "gap")
_ARRAYS = ("bounds", "gap")
_Keys = tuple[tuple[str, ...] | None, ...]  # of each part that is a dict


class _Core(NamedTuple):
    y: AnyArray
    x: AnyArray
    z: AnyArray
    gate: AnyArray
    w: AnyArray
    subject: AnyArray
    offset: AnyArray
    covariates: dict[str, AnyArray]


@jax.tree_util.register_pytree_node_class
class Data(_Core):
    """Some rows of some subjects, in the user's units.

    The engine passes the data in pieces, so a program must treat each row by itself. It unpacks
    as a tuple of the first eight attributes.

    Attributes
    ----------
    y : array [rows]
        The response.
    x : array [rows, terms]
        The experts' design matrix.
    z : array [rows, random terms]
        The random effects' design matrix. The model's ``further_effects`` have columns of zeros.
    gate : array [rows, gate terms]
        The gate's design matrix; [subjects, gate terms] with ``labels="subject"``.
    w : array [subjects, mean terms]
        The covariates of the random effects' mean.
    subject : integer array [rows]
        Each row's subject, as an index into `w`.
    offset : array [rows]
        The formula's ``offset(...)``, or zeros.
    covariates : dict of arrays [rows]
        The columns of the model's ``covariates=`` formula, by name and in its order.
    subject_covariates : dict of arrays [subjects]
        The same for ``subject_covariates=``.
    observed, subject_observed : dict of arrays [rows] and [subjects]
        The columns that the model names under those settings. Where one is missing it holds some
        other row's value, and the engine leaves out the sites that read it.
    bounds : array [rows, bounds] or None
        What limits a built-in family's response: its trials, its levels, or where it is censored.
    gap : array [rows] or None
        The time since the subject's previous row, and infinity in its first. It is given where the
        labels or the noise name a time column, which is then among the `covariates`.
    """

    observed: dict[str, AnyArray]
    subject_observed: dict[str, AnyArray]
    subject_covariates: dict[str, AnyArray]
    bounds: AnyArray
    gap: AnyArray

    def __new__(cls, *core: AnyArray, **named: AnyArray) -> Self:
        further = {name: named.pop(name, None if name in _ARRAYS else {}) for name in _FURTHER}
        data = super().__new__(cls, *core, **named)
        vars(data).update(further)
        return data

    @classmethod
    def _make(cls, iterable: Iterable[object]) -> Self:  # type: ignore[override]
        return cls(*iterable)

    def _replace(self, **changes: object) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)

    def tree_flatten(self) -> tuple[list[AnyArray], _Keys]:
        """JAX would sort the keys of the dicts, whose order programs rely on."""
        parts = [*self, *(getattr(self, name) for name in _FURTHER)]
        keys = tuple(tuple(part) if isinstance(part, dict) else None for part in parts)
        return [list(part.values()) if isinstance(part, dict) else part for part in parts], keys

    @classmethod
    def tree_unflatten(cls, keys: _Keys, parts: Iterable[AnyArray]) -> Self:
        named = zip((*cls._fields, *_FURTHER), keys, parts, strict=True)
        return cls(**{n: p if k is None else dict(zip(k, p, strict=True)) for n, k, p in named})
