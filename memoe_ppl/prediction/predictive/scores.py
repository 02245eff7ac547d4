"""The log predictive density, as a ratio of two marginal likelihoods, and so as exact."""

import dataclasses

import numpy as np

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.integration.series import ragged_range
from memoe_ppl.prediction.conditioning.history import History, stack
from memoe_ppl.prediction.conditioning.order import in_turn, last_seen


def log_predictive(solution: Solution, new: Design, history: History, by_row: bool) -> np.ndarray:
    """log p(the response of a new row, or those of a subject's | the subject's history).

    Whatever else a program observes counts in the history, and is not scored.
    """
    problem, theta, widths = solution.problem, solution.theta, solution.problem.density.widths
    new = dataclasses.replace(new, observed=np.full(new.observed.shape, np.nan))
    if by_row:
        new, history = in_turn(widths, new, history)
        group, owner = np.arange(len(new.y)), new.subject
    else:
        last_seen(widths, new, history)  # for its check
        group, owner = new.subject, np.arange(len(new.w))
    counts = history.rows_by_subject(len(new.w))
    order = np.argsort(history.design.subject, kind="stable")
    first = np.cumsum(counts) - counts
    copied = order[np.repeat(first[owner], counts[owner]) + ragged_range(counts[owner])]
    groups = np.concatenate([group, np.repeat(np.arange(len(owner)), counts[owner])])
    both = stack(new, [new, take_rows(history.design, copied)], owner[groups])
    joint = problem.likelihood(take_rows(both, np.arange(len(groups)), groups)).log_marginals(theta)
    before = np.zeros(len(new.w))
    if len(history.subject):
        before[history.subject] = problem.likelihood(history.design).log_marginals(theta)
    return joint - before[owner]
