"""Trust-region Newton steps on the marginal likelihood, stopped on the gradient."""

from collections import deque
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from memoe_ppl.inference.covariance import spectrum
from memoe_ppl.inference.likelihoods.interface import Point

# A fit has converged when a Newton step would gain less log-likelihood than this: it is then
# within 0.014 standard errors of the optimum. The finish aims lower and settles for this only
# where the quadrature's own error leaves nothing to gain.
CONVERGED_GAIN = 1e-4
_CREEPING = 8  # steps; enough for the trust region to shrink after a bad step and grow again

Status = Literal["converged", "not converged", "collapsed", "failed"]
_FIRST_RADIUS = 8.0  # standard errors
_LEAST_METRIC = 0.2  # a direction with less information is not trusted any further
_LEAST_RADIUS, _MOST_STALLS = 1e-9, 6  # past either, the objective's noise decides the steps
# The gain of a step over that predicted: it is taken; the radius shrinks; the radius grows.
_ACCEPTED, _POOR, _GOOD = 0.02, 0.25, 0.7
_PROGRESS = 1e-3  # in log-likelihood; a step that sets no record by this much is idle
_MOST_IDLE, _FAR_FROM_DONE = 20, 0.05  # idle so long, a run that promises this gain is stuck
_NO_GAIN = 1e-3  # twice what a step along a ridge may gain
_ON_THE_EDGE = 1.01  # of the radius; the trust region needs no more precision
_SADDLE = -1e-2  # a curvature nearer to 0 may be the quadrature's error
_LEAST_COSINE = 1e-4  # below it, an update of rank one would divide by nearly 0
_FLAT = 1e-5  # a smaller curvature counts as this, so that a step along it is finite
_ROUNDING = 1e-9  # of the largest curvature; a smaller one is lost in the Hessian's error
_LEAST_NOISE = 1e-2  # in log-likelihood; gradients measure a smaller gain better than values do


class Finish(NamedTuple):
    point: Point
    status: Status
    steps: int
    gain: float


def remaining_gain(gradient: np.ndarray, information: np.ndarray) -> float:
    """g' H^-1 g / 2, the gradient's size in a form free of units. At a saddle it is not 0."""
    values, vectors = np.linalg.eigh(information)
    newton = 0.5 * np.sum((gradient @ vectors) ** 2 / np.maximum(np.abs(values), _FLAT))
    return float(newton + 0.5 * max(0.0, -values[0] + _SADDLE - _ROUNDING * values[-1]))


def maximise(
    evaluate: Callable[[np.ndarray, bool], Point],
    theta: np.ndarray,
    *,
    tolerance: float,
    max_steps: int,
    collapsed: Callable[[np.ndarray], bool],
    hessian_every: int = 1,
    hopeless: Callable[[Point, float], bool] = lambda point, gain: False,
    least_rise: float = -np.inf,
    farther: float = 1.0,
) -> Finish:
    """Optimise from `theta`. ``evaluate(theta, hessian)`` gives the objective.

    Between exact Hessians, symmetric rank-one updates stand in. The last Hessian is exact.
    `hopeless` may end a run early, given the point and its remaining gain. So does a rise of less
    than `least_rise` over the last few exact Hessians. The first step may go so many times
    `farther` than usual.
    """
    point = evaluate(theta, True)
    if point.squared_scores is None or not np.isfinite(point.value):
        return Finish(point, "failed", 0, np.inf)
    information, radius, stalls, steps = _curvature(point), farther * _FIRST_RADIUS, 0, 0
    scores = point.squared_scores
    record, idle = point.value, 0  # idle counts the steps since the last record
    values_so_far: deque[float] = deque(maxlen=_CREEPING * hessian_every)
    while (
        steps < max_steps
        and radius > _LEAST_RADIUS
        and stalls < _MOST_STALLS
        and not collapsed(point.theta)
    ):
        gain = remaining_gain(point.gradient, information)
        if gain < tolerance and point.information is None:
            point = evaluate(point.theta, True)
            information = information if point.information is None else _curvature(point)
            gain = remaining_gain(point.gradient, information)
        record, idle = (point.value, 0) if point.value > record + _PROGRESS else (record, idle + 1)
        values_so_far.append(record)
        creeping = (
            len(values_so_far) == values_so_far.maxlen and record - values_so_far[0] < least_rise
        )
        if creeping or (idle > _MOST_IDLE and gain > _FAR_FROM_DONE):
            break
        if gain < tolerance or (point.information is not None and hopeless(point, gain)):
            break
        steps += 1
        step, length = _step(point.gradient, information, scores, radius)
        predicted = point.gradient @ step - 0.5 * step @ information @ step
        trial = evaluate(point.theta + step, steps % hessian_every == 0)
        ratio = _rise(point, trial, predicted) / predicted
        radius = (
            length / 2.5 if ratio < _POOR else max(radius, length * (2.5 if ratio > _GOOD else 1))
        )
        stalls += gain < CONVERGED_GAIN and not 0.5 < ratio < 2
        if trial.information is None and ratio > -2:
            information = _rank_one_update(information, step, point.gradient - trial.gradient)
        if ratio > _ACCEPTED:
            point = trial
            scores = scores if trial.squared_scores is None else trial.squared_scores
            information = information if trial.information is None else _curvature(trial)
    if point.information is None:
        point = evaluate(point.theta, True)
    if point.information is None or not np.isfinite(point.value):
        return Finish(point, "failed", steps, np.inf)
    gain = remaining_gain(point.gradient, _curvature(point))
    if collapsed(point.theta):
        return Finish(point, "collapsed", steps, gain)
    converged = gain < max(tolerance, CONVERGED_GAIN)
    return Finish(point, "converged" if converged else "not converged", steps, gain)


def one_step_on(point: Point) -> np.ndarray:
    """Where a first step from `point` would end. Nothing checks that it rises."""
    assert point.squared_scores is not None
    step, _ = _step(point.gradient, _curvature(point), point.squared_scores, _FIRST_RADIUS)
    return point.theta + step


def _step(
    gradient: np.ndarray, information: np.ndarray, squared_scores: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """With its length in standard errors."""
    white = _whitener(information, squared_scores)
    step = _trust_step(gradient @ white, white.T @ information @ white, radius)
    return white @ step, float(np.linalg.norm(step))


def _curvature(point: Point) -> np.ndarray:
    """The information, made stiff along ridges so that the steps do not wander down them."""
    assert point.information is not None and point.squared_scores is not None
    values, vectors, typical, ridge = spectrum(point.information, point.squared_scores)
    ridge &= (point.gradient @ vectors) ** 2 < _NO_GAIN * np.abs(values)
    return point.information + (vectors * typical * ridge) @ vectors.T


def _whitener(information: np.ndarray, squared_scores: np.ndarray) -> np.ndarray:
    """It makes the trust region a ball: one that is measured in standard errors, by either of
    their estimates. A sharp gate can then move far in a step, and a sigma cannot."""
    values, vectors = np.linalg.eigh(information)
    metric = squared_scores + (vectors * np.abs(values)) @ vectors.T
    values, vectors = np.linalg.eigh(metric / 2)
    return vectors / np.sqrt(np.abs(values) + _LEAST_METRIC)


def _rise(point: Point, trial: Point, predicted: float) -> float:
    """What a step gained. Below the quadrature's noise the two gradients tell it best."""
    rise = trial.value - point.value
    if not np.isfinite(rise):
        return -np.inf
    noise = max(point.noise, _LEAST_NOISE)
    if predicted < noise and abs(rise) < 3 * noise:
        return 0.5 * float((point.gradient + trial.gradient) @ (trial.theta - point.theta))
    return rise


def _trust_step(gradient: np.ndarray, information: np.ndarray, radius: float) -> np.ndarray:
    """The maximum of the quadratic model within `radius`."""
    values, vectors = np.linalg.eigh(information)
    slope = gradient @ vectors
    shifted = values - values[0] + max(values[0], _FLAT)  # in this order, rounding leaves no 0
    for _ in range(50):  # Newton on 1 / |step| - 1 / radius, which approaches from one side
        step = slope / shifted
        length = np.linalg.norm(step)
        if length < _ON_THE_EDGE * radius:
            break
        shifted = shifted + (length / radius - 1) * length**2 / np.sum(step**2 / shifted)
    if values[0] < _SADDLE and length < radius:  # at a saddle: leave it along the rising direction
        step[0] += np.copysign(np.sqrt(radius**2 - length**2), slope[0])
    return vectors @ step


def _rank_one_update(information: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    miss = change - information @ step
    along = miss @ step
    if not abs(along) > _LEAST_COSINE * np.linalg.norm(miss) * np.linalg.norm(step):
        return information
    return information + np.outer(miss, miss) / along
