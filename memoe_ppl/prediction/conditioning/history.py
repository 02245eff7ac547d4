"""The rows already seen of the subjects for whom a prediction is wanted."""

import dataclasses
from typing import NamedTuple

import numpy as np

from memoe_ppl.design import Design, match_ids
from memoe_ppl.design.encoding.arrays import BY_ROW, measured_rows, take_rows
from memoe_ppl.design.messages import count
from memoe_ppl.errors import DataError, HistoryWarning, MissingDataWarning, warn
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.problem import subject_values
from memoe_ppl.prediction.conditioning.overlap import find_overlap, same_visits
from memoe_ppl.prediction.conditioning.reused_ids import warn_of_reused_ids
from memoe_ppl.untyped import Options, TableLike

_FALSE_ALARMS = 0.01  # the share of honest histories that may be said to hold the answer
_SAY_SO = (
    "To say so outright, pass history_includes_training=True or False "
    "(in the command, --history-includes-training yes or no)."
)
_SAME_VALUE = 1e-6  # relative; a copy that was stored in single precision is nearer


class History(NamedTuple):
    """Seen rows, for those of the new rows' subjects that have any."""

    design: Design
    subject: np.ndarray  # for each of its subjects, that subject's number among the new rows'

    def rows_by_subject(self, n_subjects: int) -> np.ndarray:
        return np.bincount(self.subject[self.design.subject], minlength=n_subjects)


def gather_history(
    solution: Solution,
    new: Design,
    condition: bool,
    history: TableLike,
    includes_training: bool | None = None,
) -> History:
    """The subjects' training rows, and their rows in `history`."""
    if not isinstance(includes_training, bool | np.bool_ | None):
        raise DataError(
            f"history_includes_training must be True, False or None, not {includes_training!r}."
        )
    problem, encoder = solution.problem, solution.encoder
    informative = problem.density.links_rows
    if history is not None and not condition:
        raise DataError("history= has no effect with condition=False. Leave one of them out.")
    sources, seen = [], None
    if condition and informative and encoder.formulas.subject_column:
        sources.append(solution.design)
        if history is not None:
            seen = _encode_history(solution, new, history)
            sources.append(take_rows(seen, further_rows(solution, seen, includes_training)))
            if new is not solution.measured.design:
                _warn_if_answered(solution, new, measured_rows(seen))
    parts = [(take_rows(new, np.zeros(0, int)), np.zeros(0, int))]
    for source in sources:
        place = _places(source, new)
        rows = np.flatnonzero(place[source.subject] >= 0)
        _check_constant(solution, source, rows, new, place[source.subject[rows]])
        parts.append((take_rows(source, rows), place[source.subject[rows]]))
    subject = np.concatenate([places for _, places in parts])
    joined = stack(new, [part for part, _ in parts], subject)
    if sources and new is not solution.measured.design:
        both = stack(new, [joined, new], np.append(subject, new.subject))
        warn_of_reused_ids(solution, both, len(parts[1][1]), len(subject))
    if seen is not None and encoder.formulas.subject_observed:
        _bring_up_to_date(solution, joined, history)
    return History(take_rows(joined, np.arange(len(subject))), np.unique(subject))


def _bring_up_to_date(solution: Solution, seen_rows: Design, history: TableLike) -> None:
    """What the history observes of a subject, such as longer follow-up, replaces the training's."""
    names = solution.encoder.formulas.subject_observed
    ids, later = solution.encoder.observed_of_subjects(history)
    place = match_ids(ids, seen_rows.subject_ids)[seen_rows.subject]
    known = seen_rows.observed[:, -len(names) :]
    news = np.full(known.shape, np.nan)
    news[place >= 0] = later[place[place >= 0]]
    given, earlier = ~np.isnan(news), ~np.isnan(known)
    for site in solution.problem.density.further:  # a new time must not meet an old event
        read = np.isin(names, site.columns)
        changed, stale = read & given & (news != known), read & earlier & ~given
        for row in np.flatnonzero(changed.any(1) & stale.any(1))[:1]:
            raise DataError(
                f"history= changes {names[changed[row].argmax()]!r} for subject "
                f"{seen_rows.subject_ids[seen_rows.subject[row]]}, but lacks "
                f"{names[stale[row].argmax()]!r}, which the site {site.name!r} reads with it. "
                "Give both, or neither."
            )
    np.copyto(known, news, where=given)


def stack(like: Design, parts: list[Design], subject: np.ndarray) -> Design:
    """The parts' rows end to end, as rows of the subjects of `like`."""
    rows: Options = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in BY_ROW
    }
    return dataclasses.replace(like, **rows, subject=subject, weights=np.ones(len(like.w)))


def _places(source: Design, new: Design) -> np.ndarray:
    """For each subject of `source`, its number among the subjects of `new`, or -1."""
    place, found = np.full(len(source.w), -1), match_ids(source.subject_ids, new.subject_ids)
    known = found[found >= 0]
    if len(np.unique(known)) < len(known):
        twins = new.subject_ids[found == np.bincount(known).argmax()].tolist()
        raise DataError(f"The ids {twins} all match one known subject. Spell them the same way.")
    place[known] = np.flatnonzero(found >= 0)
    return place


def _encode_history(solution: Solution, new: Design, history: TableLike) -> Design:
    design = solution.encoder.encode(history, response="require")
    column = solution.encoder.formulas.subject_column
    nameless = np.asarray(design.subject_ids.isna())[design.subject]
    if (len(nameless) and nameless.all()) or (len(new.y) and new.subject_ids.isna().all()):
        raise DataError(
            f"To use history=, both it and the new rows need the subject column "
            f"{column!r}, to say whose history it is. Add the ids."
        )
    if nameless.any():  # as in training
        lost = count(int(nameless.sum()), "row")
        warn(f"history= has {lost} with no {column!r}, which cannot be used.", MissingDataWarning)
        design = solution.encoder.encode(design.table[~nameless], response="require")
    if len(design.y) and len(new.y) and (_places(design, new) < 0).all():
        message = f"history= holds none of the new rows' subjects; check the column {column!r}."
        warn(message, HistoryWarning)
    return design


def further_rows(solution: Solution, history: Design, includes_training: bool | None) -> np.ndarray:
    """The rows of the history that are not training rows, which would count twice."""
    everything = np.arange(len(history.y))
    if includes_training is not None and not includes_training:
        return everything
    training = solution.design
    owner = match_ids(training.subject_ids, history.subject_ids)
    tied, repeats, certain, absent, _ = find_overlap(solution, training, history, owner)
    rows = count(int(tied.sum()), "row")
    if includes_training:
        if absent:
            warn(
                f"history= is said to include the training rows, but lacks {absent:,} of its "
                "subjects'. They are still used, so one whose values have changed counts twice.",
                HistoryWarning,
            )
    elif not certain:
        taken = "as the same rows and counted once" if repeats else "as further rows"
        warn(
            f"history= and the training table have {rows} with equal values, and whether by "
            f"chance cannot be told. They are taken {taken}. {_SAY_SO}",
            HistoryWarning,
        )
    elif repeats:
        warn(
            f"history= repeats {rows} of the training table; they are counted once. {_SAY_SO}",
            HistoryWarning,
        )
    return everything[~tied] if repeats or includes_training else everything


def _warn_if_answered(solution: Solution, new: Design, history: Design) -> None:
    owner = _places(history, new)
    if np.isnan(new.y).all():
        found = same_visits(solution, new, history, owner)
        # A curve drawn through a subject's seen visits meets a few of them on purpose.
        if 2 * found <= np.isin(new.subject, owner).sum():
            return
    else:
        overlap = find_overlap(solution, new, history, owner)
        found = int(overlap.tied.sum()) * (overlap.repeats and overlap.chance < _FALSE_ALARMS)
    if found:
        warn(
            f"history= seems to hold {found:,} of the very rows being predicted or scored. Each "
            "then sees its own response, and the results look better than they are. Leave those "
            "rows out of history=.",
            HistoryWarning,
        )


def warn_if_trained_on(solution: Solution, scored: Design, seen_rows: History) -> None:
    """For scores, which mean nothing for rows that are in their own subject's history."""
    if len(seen_rows.subject):
        training = solution.design
        overlap = find_overlap(solution, scored, training, _places(training, scored))
        if overlap.repeats and overlap.certain:
            warn(
                f"{overlap.tied.sum():,} of the rows being scored are training rows, so each sees "
                "its own response and scores too well. Pass condition=False, or held-out rows.",
                HistoryWarning,
            )


def _check_constant(
    solution: Solution, source: Design, rows: np.ndarray, new: Design, place: np.ndarray
) -> None:
    encoder = solution.encoder
    pairs = [(encoder.mean_terms, source.w[source.subject[rows]], new.w[place])]
    own = subject_values(new, new.subject_covariates)[place]
    pairs.append((encoder.subject_covariate_terms, source.subject_covariates[rows], own))
    if encoder.formulas.gate_per_subject:
        pairs.append((encoder.gate_terms, source.gate[rows], subject_values(new, new.gate)[place]))
    for terms, before, now in pairs:
        slack = _SAME_VALUE * np.abs(before).max(0, initial=0)
        for row, column in np.argwhere(np.abs(before - now) > slack)[:1]:
            raise DataError(
                f"{terms[column]!r} must be constant within a subject, but subject "
                f"{new.subject_ids[place[row]]} has {now[row, column]:g} in the new rows and "
                f"{before[row, column]:g} in its earlier ones. Correct it, use a new id, or pass "
                "condition=False."
            )
