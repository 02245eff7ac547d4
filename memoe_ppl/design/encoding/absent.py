"""Remedies for a formula's name that the table lacks, where the cause is not a misspelling."""

import re

import pandas as pd

from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.frames import has_column
from memoe_ppl.errors import DataError

_R_CONSTANTS = {"pi": "np.pi", "T": "TRUE", "F": "FALSE"}


def explain_absent(
    frame: pd.DataFrame, response: list[str], inputs: list[str], subject: str | None
) -> None:
    """Refuse a table in wide form, and a constant of R's that is taken for a column."""
    labels = [str(label) for label in frame.columns]
    folded = {label.strip().casefold() for label in labels}
    for name in inputs:
        if has_column(frame, name) or name.casefold() in folded:
            continue
        if name in _R_CONSTANTS:
            raise DataError(
                f"The data have no column {name!r}. For R's constant write {_R_CONSTANTS[name]}."
            )
        if name in response and len(visits := _visits(name, labels)) > 1:
            raise DataError(
                f"The data have no column {name!r}, but have {listing(visits)}: they seem to be in "
                "wide form. The model needs long form, one row a measurement. Reshape them, as in "
                f"data.melt(id_vars=[{subject or 'id'!r}, ...], value_vars=[{visits[0]!r}, ...], "
                f"var_name='visit', value_name={name!r}), and turn visit into a time."
            )


def _visits(name: str, labels: list[str]) -> list[str]:
    """The labels that are `name` with a visit after or before it: y1, y.2, y_week4, t0_y, y_pre."""
    stem = re.escape(name)
    shape = rf"{stem}(?:[a-z]?\d[\w.]*|[_. -].+)|[a-z]*\d+[_. -]{stem}"
    return [label for label in labels if re.fullmatch(shape, label, re.IGNORECASE)]
