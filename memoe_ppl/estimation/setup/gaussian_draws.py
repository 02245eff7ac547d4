"""The built-in Gaussian model's responses at many thetas, in closed form and uncompiled."""

import numpy as np

from memoe_ppl.design import Design
from memoe_ppl.estimation.setup.effect_scales import effect_scales
from memoe_ppl.estimation.setup.parameters import site_values
from memoe_ppl.estimation.setup.problem import Problem, subject_values
from memoe_ppl.inference.integration.posterior import pick_by_weight
from memoe_ppl.inference.standard_columns import combine, exponentiate


def draw_gaussian(
    problem: Problem,
    design: Design,
    thetas: np.ndarray,
    e: np.ndarray,
    classes: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """[T, rows] given `e` [T, S, q] and `classes` [T, S]. The gate draws a class of -1."""
    found = site_values(problem, thetas)

    def from_gate(gate: np.ndarray) -> np.ndarray:
        logits = combine(found["alpha"].swapaxes(0, 1), gate.T)
        exponentiate(logits, 0)
        return pick_by_weight(logits, rng)

    if problem.spec.label_process.by_subject:
        if (classes < 0).any():
            classes = np.where(classes < 0, from_gate(subject_values(design, design.gate)), classes)
        expert = classes[:, design.subject]
    else:
        expert = from_gate(design.gate)
    u = effect_scales(problem, design)(thetas).effects(e, classes)
    y = np.take_along_axis(found["beta"] @ design.x.T, expert[:, None], 1)[:, 0] + design.offset
    y += np.einsum("nja,ja->nj", u[:, design.subject], design.z)
    return y + np.take_along_axis(found["sigma"], expert, 1) * rng.normal(size=y.shape)
