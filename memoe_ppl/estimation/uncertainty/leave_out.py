"""Each subject's log-likelihood at the estimate that the other subjects give.

Without subject i the estimate moves by about one Newton step, -(H - H_i)^-1 s_i, and the subject's
own score s_i and information H_i tell what that costs it. The error of this grows as the cube of
the step. So the subjects with the longest steps are refitted, and each refit shows how wrong its
step was. That goes on until the error left in the others is a small part of the whole.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from memoe_ppl.estimation.fitting.estimate import Estimate, has_collapsed
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.covariance import covariances
from memoe_ppl.inference.integration.integral import posterior_of
from memoe_ppl.inference.likelihoods.held import Held
from memoe_ppl.inference.likelihoods.interface import Likelihood, Point
from memoe_ppl.inference.likelihoods.marginal import Integrated
from memoe_ppl.inference.search.newton import maximise

# In standard errors. A subject that holds a rare level's only event takes a step of about 1, and
# its refit an endless one.
_LONG_STEP = 0.8
_WILD_STEP = 1.5  # a longer one may overshoot into another optimum, so its refit does without it
_HIGH_LEVERAGE = 0.5  # a subject's share of the information in some direction; so does its refit
_ALLOWED_ERROR = 0.04  # of the total loss, in the subjects that are not refitted
_MEMORY = 0.8  # a refit counts this much less with each later one, whose step is more like the rest
_ABSENT = 1e-30  # a weight that leaves a subject out, and the shapes of compiled code as they are
_ROUGH_GAIN = 0.01  # of the subject's loss; a last Newton step, unchecked, takes what is left
_BORROWED = 0.1  # with the fit's Hessian that last step is rougher, and must have less to do
_SETTLED = 0.25  # if that step changes the subject's log-likelihood by more, the refit goes on
_FINE_GAIN = 1e-8  # to this
_MOST_STEPS = 60  # a refit that needs more is on its way to a collapse
_FELT = 0.05  # in log-likelihood, over one natural step of the parameters
_ALONE = "it alone determines a parameter"


class LeftOut(NamedTuple):
    """By subject. A weight above 1 counts copies, of which one is left out."""

    in_sample: np.ndarray  # log p(y_i) at the estimate
    held_out: np.ndarray  # and at the others' estimate
    shift: np.ndarray  # how far the estimate moves, in standard errors
    refitted: np.ndarray
    trouble: np.ndarray  # why `held_out` cannot be trusted; empty if it can


class _Steps(NamedTuple):
    steps: np.ndarray  # [S, P] in standard errors
    loss: np.ndarray  # [S] what the step costs the subject
    unsafe: np.ndarray  # [S] where neither is any guide


class _Refit(NamedTuple):
    theta: np.ndarray
    held_out: float
    trouble: str = ""


def leave_each_out(solution: Solution, method: str, report: Callable[[], object]) -> LeftOut:
    """`method` is the fit's, and `report` is called after each refit."""
    weights, root = solution.design.weights, solution.covariances.root
    in_sample = solution.objective.log_marginals(solution.theta)
    steps, loss, unsafe = _newton_steps(solution)
    shift, count = np.linalg.norm(steps, axis=1), len(weights)
    refitted, trouble = np.zeros(count, bool), np.full(count, "", object)

    order = np.lexsort((-shift, ~unsafe))
    doubt = np.abs(loss) * shift  # a step's error is this times a rate, which the refits measure
    doubt_left = np.cumsum((weights * doubt)[order][::-1])[::-1]
    total, errors, doubts = weights @ np.abs(loss), 0.0, 0.0
    for i, left in zip(order.tolist(), doubt_left, strict=True):
        rate = errors / doubts if doubts else 1.0
        if not unsafe[i] and shift[i] < _LONG_STEP and rate * left <= _ALLOWED_ERROR * total:
            break
        step = None if unsafe[i] else root @ steps[i]
        theta, held_out, trouble[i] = _refit(solution, method, i, step, loss[i])
        found = in_sample[i] - held_out
        if not unsafe[i] and not trouble[i]:
            if not doubts:  # the rate that was assumed counts as one refit
                errors = doubts = doubt[i]
            errors = _MEMORY * errors + abs(found - loss[i])
            doubts = _MEMORY * doubts + doubt[i]
        if not trouble[i]:
            total += weights[i] * (abs(found) - abs(loss[i]))
        moved = theta - solution.theta
        shift[i] = np.sqrt(max(moved @ solution.estimate.information @ moved, 0))
        loss[i], refitted[i] = found, True
        report()
    return LeftOut(in_sample, in_sample - loss, shift, refitted, trouble)


def _newton_steps(solution: Solution) -> _Steps:
    """In coordinates where the information is I, and directions that it leaves open are held."""
    root, removed = solution.covariances.root, np.minimum(solution.design.weights, 1)
    count, eye = len(removed), np.eye(len(root))
    found = _Steps(np.zeros((count, len(root))), np.zeros(count), np.zeros(count, bool))
    for part in solution.objective.by_subject(solution.theta):
        at = part.subjects
        scores, own = part.scores @ root, root.T @ part.information @ root
        share = own * removed[at, None, None]
        high = np.einsum("sab,sab->s", share, share) > _HIGH_LEVERAGE**2  # bounds the eigenvalues
        high[high] = np.linalg.eigvalsh(share[high])[:, -1] > _HIGH_LEVERAGE
        share[high] = 0
        steps = -np.linalg.solve(eye - share, (scores * removed[at, None])[..., None])[..., 0]
        found.steps[at] = steps
        found.loss[at] = np.einsum("sa,sa->s", steps, (own @ steps[..., None])[..., 0] / 2 - scores)
        found.unsafe[at] = high | (np.linalg.norm(steps, axis=1) > _WILD_STEP)
    return found


def _refit(
    solution: Solution, method: str, subject: int, step: np.ndarray | None, loss: float
) -> _Refit:
    """Find the others' estimate. `step` leads near it at the cost of `loss`, if it is given."""
    weights = solution.design.weights.copy()
    weights[subject] = max(weights[subject] - 1, _ABSENT)
    others = solution.problem.likelihood(replace(solution.design, weights=weights))
    own = functools.partial(_log_marginal, solution.objective, subject)

    if method == "laplace-em" and (end := others.to_fixed_point(solution.theta)):
        theta, _, still = end
        return _Refit(theta, own(theta), _trouble(solution, others, subject, others(theta), still))

    theta, gain = solution.theta, _ROUGH_GAIN
    # A Hessian by automatic differentiation is dear, and near the fit its own serves.
    borrowed = step is not None and not others.cheap_hessian
    if step is not None:
        theta, gain = theta + step, gain * abs(loss) * (_BORROWED if borrowed else 1)
    for tolerance, borrow in (gain, borrowed), (_FINE_GAIN, False):
        point, status, _, _ = maximise(
            functools.partial(_evaluate, others, solution.estimate if borrow else None),
            theta,
            tolerance=tolerance,
            max_steps=_MOST_STEPS,
            collapsed=functools.partial(has_collapsed, solution.problem.layout),
            hessian_every=1 if others.cheap_hessian else 1 + len(theta) // 4,
        )
        before = own(point.theta)
        if trouble := _trouble(solution, others, subject, point, status == "converged"):
            return _Refit(point.theta, before, trouble)
        assert point.information is not None and point.squared_scores is not None
        last = (
            covariances(point.information, point.squared_scores, solution.units).model
            @ point.gradient
        )
        theta = point.theta + last / max(1.0, float(np.linalg.norm(last / solution.units)))
        if abs((after := own(theta)) - before) < _SETTLED:
            return _Refit(theta, after)
    return _Refit(point.theta, before, _ALONE)  # the others no longer mind what moves the subject


def _evaluate(
    others: Likelihood, lender: Estimate | None, theta: np.ndarray, hessian: bool
) -> Point:
    point = others(theta, hessian=hessian and lender is None)
    if hessian and lender is not None:
        return point._replace(information=lender.information, squared_scores=lender.squared_scores)
    return point


def _trouble(
    solution: Solution, others: Likelihood, subject: int, end: Point, converged: bool
) -> str:
    """Why the end of a refit is no estimate to score the subject by; empty if it is one."""
    if has_collapsed(solution.problem.layout, end.theta):
        return "a variance collapses without it"
    if not converged or end.information is None or end.squared_scores is None:
        return "the fit without it does not converge"
    flat = covariances(end.information, end.squared_scores, solution.units).flat
    opened = flat.shape[1] > solution.covariances.flat.shape[1]
    return _ALONE if opened and _alone(others, end.theta, flat, subject) else ""


def _alone(others: Likelihood, theta: np.ndarray, flat: np.ndarray, subject: int) -> bool:
    """Whether the subject's likelihood changes along a direction in which the others' does not."""
    before = others.log_marginals(theta)
    for direction in flat.T:
        change = np.abs(others.log_marginals(theta + direction) - before)
        if change[subject] > _FELT + others.target.panel.weights @ change:
            return True
    return False


def _log_marginal(objective: Likelihood, subject: int, theta: np.ndarray) -> float:
    free = objective.free if isinstance(objective, Held) else objective
    if isinstance(free, Integrated):  # one integral, not everyone's
        thetas = objective.allowed(theta[None])
        return posterior_of(objective.integrand, thetas, np.array([subject])).log_marginal.item()
    return float(objective.log_marginals(theta)[subject])
