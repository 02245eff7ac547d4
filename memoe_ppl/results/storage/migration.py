"""Bring the record of a saved fit from an earlier format to the present one."""

from memoe_ppl.design import Encoder
from memoe_ppl.untyped import Record


def migrate(record: Record, version: int) -> Record:
    """The record as the present format would hold it, with the meaning that it was fitted with."""
    if version >= 3:
        return record
    record = _from_format_1(record) if version == 1 else _from_format_2(record)
    return record | {"unchecked_program": record["custom_program"]}


def _from_format_2(record: Record) -> Record:
    """The settings take the encoder's formula, in which a repeated offset is respelt."""
    encoder = Encoder.from_json(record["encoder"])
    settings = record["settings"] | {"formula": encoder.formulas.mean}
    return record | {"settings": settings, "encoder": encoder.to_json()}


def _from_format_1(record: Record) -> Record:
    """The settings take the encoder's respelt formulas, so that a refit is of the same model."""
    encoder = Encoder.from_json(record["encoder"])
    settings = record["settings"] | {"formula": encoder.formulas.mean}
    for name in ("gate", "random_mean", "covariates"):
        if settings.get(name):
            settings[name] = getattr(encoder.formulas, name)
    settings["shared_terms"] = _shared_in_format_1(tuple(settings["shared_terms"]), encoder)
    layout, n_random = dict(record["layout"]), len(encoder.random_terms)
    layout["random_blocks"] = [0] * n_random if layout.pop("correlated") else list(range(n_random))
    return record | {"settings": settings, "layout": layout, "encoder": encoder.to_json()}


def _shared_in_format_1(names: tuple[str, ...], encoder: Encoder) -> tuple[str, ...]:
    """`names`, or the columns that they matched where they would now match others."""
    columns = tuple(
        column
        for column in encoder.terms
        if any(column == n or (column.startswith(f"{n}[") and "]:" not in column) for n in names)
    )
    same = (encoder.shared_columns(names) == encoder.shared_columns(columns)).all()
    return names if same else columns
