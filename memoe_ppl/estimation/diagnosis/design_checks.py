"""Ordinary layouts of data that make false classes or effects. None needs a fit to be seen."""

from collections.abc import Iterator

import numpy as np

from memoe_ppl import errors
from memoe_ppl.design import Design, Encoder
from memoe_ppl.estimation.diagnosis.merged_ids import merged_ids
from memoe_ppl.estimation.diagnosis.visits import FEWEST_SUBJECTS, Visits, is_copy
from memoe_ppl.estimation.setup.spec import Spec
from memoe_ppl.families.registry import FAMILIES

_SMALL_WEIGHTS = 0.5  # a mean weight below which most of the data's information is thrown away
_NEARLY_ALL = 0.95  # of the subjects' baseline rows; the rest may be slips of recording
LAGGED = "previous response"  # in that message, and no other
_TIED = 1e-9  # of the largest response; a computed change of 0 may be off by rounding


def check_design(
    spec: Spec, encoder: Encoder, design: Design
) -> Iterator[tuple[type[errors.MEMoEWarning], str]]:
    """Each warning's category and message."""
    if design.weights.mean() < _SMALL_WEIGHTS:
        message = (
            f"The weights of {len(design.w):,} subjects add up to {design.weights.sum():.4g}. "
            "Weights count copies, so errors, BIC and the choice of experts are those of that many "
            "subjects, and the gate's prior outweighs the data. Scale them to a mean of 1."
        )
        yield errors.WeightsWarning, message
    visits = Visits.of(encoder, design)
    if visits.n_subjects < FEWEST_SUBJECTS:
        return
    continuous = FAMILIES[spec.family].takes == "real" and spec.program is None
    continuous |= spec.program is not None and bool((visits.y != visits.y.round()).any())
    messages = [(continuous and _constant_baseline(visits)) or _baseline_twice(visits)]
    if encoder.random_terms or (spec.label_process.by_subject and spec.n_experts > 1):
        messages += [_lagged_response(visits), merged_ids(visits)]
    yield from ((errors.DesignWarning, message) for message in messages if message)


def _constant_baseline(visits: Visits) -> str:
    """As a change from baseline is 0 there, and a percentage of it 100."""
    candidates = [(where, rows) for where, rows, _ in visits.baselines]
    for where, rows in candidates + _commonest_visits(visits):
        value = np.median(visits.y[rows])
        tied = (np.abs(visits.y - value) <= _TIED * np.abs(visits.y).max()) & ~visits.censored
        if tied[rows].mean() >= _NEARLY_ALL and np.delete(tied, rows).mean() < 0.5:
            every = "every" if tied[rows].all() else "nearly every"
            return (
                f"{visits.response!r} is {value + 0:g} in {every} "
                f"subject's {where}, as a change from baseline is. Those rows have no noise, so "
                "sigma comes out too small, and false experts form to fit them. Leave those rows "
                "out, or model the measurement itself."
            )
    return ""


def _commonest_visits(visits: Visits) -> list[tuple[str, np.ndarray]]:
    """For each column, the rows at its value that most often goes with the commonest response."""
    tied, found = visits.y == _mode(visits.y), []
    if 2 * tied.sum() <= visits.n_subjects:
        return []
    for name, column in visits.varying.items():
        rows = np.flatnonzero(column == _mode(column[tied]))
        if 2 * len(np.unique(visits.subject[rows])) > visits.n_subjects:
            found.append((f"row at one value of {name!r}", rows))
    return found


def _mode(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def _baseline_twice(visits: Visits) -> str:
    for name, column in visits.constant.items():
        found = (
            f"its {where}"
            for where, rows, beside in visits.baselines
            if any(is_copy(column[rows], y[rows], y[beside]) for y in visits.responses)
        )
        where = next(found, "one of its rows" * any(map(visits.finder(column), visits.responses)))
        if where:
            return (
                f"The covariate {name!r} repeats each subject's {visits.response!r} in {where}. "
                "Those rows are then predicted without noise, which makes false experts, and "
                f"regression to the mean passes for an effect of {name!r}. Leave those rows out, "
                f"or else {name!r}."
            )
    return ""


def _lagged_response(visits: Visits) -> str:
    """Silent where the first response is a covariate too, which is Wooldridge's remedy."""
    steps = [visits.steps(order) for order in visits.orders.values()]
    for name, column in visits.varying.items():
        sources = [*visits.responses, column + visits.y]  # the last, where y is a change
        lagged = any(map(visits.finder(column), visits.responses))
        remedied = any(visits.finder(own)(column) for own in visits.constant.values())
        for now, before, first in steps:
            if any(is_copy(column[now], y[before], y[now]) for y in sources):
                lagged = True
                remedied |= any(
                    is_copy(own[before[first]], column[before[first]], column[now[first]])
                    for own in visits.constant.values()
                )
        if lagged and not remedied:
            return (
                f"The covariate {name!r} is the subject's {LAGGED}. It holds the subject's own "
                "level, which the model takes as unrelated to the covariates. So its coefficient "
                "comes out too large, and the differences between subjects too small, often 0. "
                f"Add each subject's first value of {name!r} as a further covariate, or drop it."
            )
    return ""
