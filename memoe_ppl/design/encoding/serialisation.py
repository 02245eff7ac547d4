"""An encoder as JSON. What is read back is checked against its own formulas."""

import dataclasses
import json

import numpy as np
import pandas as pd

from memoe_ppl.design.encoding.columns.factors import Coding
from memoe_ppl.design.encoding.columns.levels import Levels
from memoe_ppl.design.encoding.columns.model_matrix import lay_out
from memoe_ppl.design.encoding.columns.transforms import state_keys
from memoe_ppl.design.encoding.response import Outcome, check_left_side
from memoe_ppl.design.encoding.schema import RESPONSES, Learnt
from memoe_ppl.design.formulas.formula import Formulas, factors_of, response_of
from memoe_ppl.design.formulas.respelling import bracket_logic, with_one_bar, with_one_offset
from memoe_ppl.design.tables.packing import DAMAGE, pack_table, unpack_table
from memoe_ppl.errors import DataError
from memoe_ppl.untyped import Record

_VERSION = 3


def dump_encoder(formulas: Formulas, subject_ids: pd.Index, learnt: Learnt) -> str:
    """Write the fields of an encoder."""
    arrays, meta = pack_table(pd.DataFrame(index=subject_ids))
    content = {
        "version": _VERSION,
        "formulas": dataclasses.asdict(formulas),
        "learnt": dataclasses.asdict(learnt),
        "ids": {key: [array.dtype.name, array.tolist()] for key, array in arrays.items()},
        "ids_meta": meta,
    }
    return json.dumps(content)


def load_encoder(text: str) -> tuple[Formulas, pd.Index, Learnt]:
    """Read the fields of an encoder from text that is not trusted."""
    try:
        content = json.loads(text)
        if content["version"] not in range(1, _VERSION + 1):
            raise DataError("The saved design has an unknown format. Upgrade memoe_ppl to read it.")
        codings = {key: _coding(**value) for key, value in content["learnt"]["codings"].items()}
        levels = content["learnt"].get("levels")
        levels = None if levels is None else _levels(**levels)
        learnt = Learnt(**content["learnt"] | {"codings": codings, "levels": levels})
        fields = content["formulas"]
        formulas = _version_1(fields, codings) if content["version"] == 1 else Formulas(**fields)
        if content["version"] == 2:
            formulas = dataclasses.replace(formulas, mean=with_one_offset(formulas.mean))
        _check(formulas, learnt)
        arrays = {key: _array(*value) for key, value in content["ids"].items()}
        return formulas, unpack_table(arrays, content["ids_meta"]).index, learnt
    except DataError:
        raise
    except DAMAGE as error:
        raise DataError(f"The saved design is damaged ({error}). Fit the model again.") from None


def _version_1(fields: Record, codings: dict[str, Coding]) -> Formulas:
    """The stored formulas, respelt only where they would otherwise change their meaning."""
    texts = [name for name in ("mean", "gate", "random_mean", "covariates") if fields[name]]
    fields = fields | {name: bracket_logic(fields[name]) for name in texts}
    fields["mean"] = with_one_offset(fields["mean"])
    formulas = Formulas(**fields)
    wide = any(codings[factor.text].size > 1 for factor in factors_of(formulas, ("z",)))
    if wide and len(formulas.parsed.bars) > 1:
        return dataclasses.replace(formulas, mean=with_one_bar(formulas.mean))
    return formulas


def _array(dtype: str, values: list[object]) -> np.ndarray:
    _require(np.dtype(dtype).kind in "iuf", "the ids")
    return np.array(values, dtype=dtype)


def _coding(levels: list[object] | None, width: int | None, boolean: bool = False) -> Coding:
    _require(width is None or (type(width) is int and width > 0), "a width")
    if levels is None:
        return Coding(width=width, boolean=bool(boolean))
    _require(all(isinstance(level, str | int | float) for level in levels), "a level")
    _require(len(set(levels)) == len(levels) > 1, "a list of levels")
    return Coding(levels=tuple(levels))


def _levels(labels: list[object], scores: list[int]) -> Levels:
    _require(_coding(labels, None).size == len(scores), "the response's levels")
    _require(all(type(score) is int for score in scores), "the response's levels")
    _require(scores == sorted(set(scores)), "the response's levels")
    return Levels(tuple(labels), tuple(scores))


def _check(formulas: Formulas, learnt: Learnt) -> None:
    """Stored keys are only ever compared with the parsed formulas, never parsed themselves."""
    factors, bounds = factors_of(formulas), Outcome(formulas, learnt.response).bound_expressions
    nodes = [node for root in [response_of(formulas), *factors, *bounds] for node in root.walk()]
    calls = {node.text: node for node in nodes if node.kind == "learnt"}
    _require(set(learnt.codings) == {factor.text for factor in factors}, "the factors")
    _require(set(learnt.kinds) == {n.value for n in nodes if n.kind == "column"}, "the columns")
    _require(set(learnt.kinds.values()) <= {"number", "text", "codes"}, "the column types")
    _require(set(learnt.states) == set(calls), "the transforms")
    for text, state in learnt.states.items():
        _require(set(state) == state_keys(calls[text]), text)
        _require(all(v is None or np.array(v).dtype.kind in "bif" for v in state.values()), text)
    _require(learnt.response in RESPONSES, "the kind of response")
    _require((learnt.response == "levels") == (learnt.levels is not None), "the response's levels")
    check_left_side(formulas, learnt.response)
    _require(isinstance(learnt.weights_column, str | None), "the weights column")
    lay_out(formulas, learnt.codings)


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise ValueError(f"the entry for {what} does not fit the formulas")
