"""Degenerate fits and ties, in the choice of the number of experts and in comparisons."""

import numpy as np
import pandas as pd
import pytest

import memoe_ppl as mm
from memoe_ppl.evaluation.selection import _fewest_of_the_best

COUNTS = pd.DataFrame({"y": np.random.default_rng(0).binomial(10, 0.5, 120)})
POISSON = mm.MoE("y ~ 1", 2, family="poisson")


def test_cross_validation_has_the_screen_of_bic():
    """Under-dispersed counts have no second Poisson expert."""
    with pytest.warns(mm.errors.FailedReplicateWarning, match="n_experts=2"):
        cv, bic = (
            mm.select_experts(POISSON, COUNTS, [1, 2], by=by, folds=2, n_starts=2)
            for by in ("cv", "bic")
        )
    assert cv.best == 1 and cv.table.problem.tolist() == bic.table.problem.tolist()
    assert cv.table.degenerate_folds.tolist() == [0, 2]
    table = mm.compare({"two": cv.fits[2], "one": cv.fits[1]}, loo=False)
    assert table.problem.to_dict() == {"one": "", "two": bic.table.problem[2]}


@pytest.mark.parametrize(
    ("by", "values", "best"),
    [
        ("log_score", [-2.0, -1.9, -1.9 + 1e-7], 2),
        ("log_score", [-2.0, -1.9, -1.89], 3),
        ("rmse", [3e6, 3e6 - 1, 3e6 - 2], 1),
        ("rmse", [3e-6, 2e-6, 1e-6], 3),
        ("bic", [500.0, 499.999, 510.0], 1),
    ],
)
def test_a_tie_goes_to_fewer_experts(by, values, best):
    assert _fewest_of_the_best(pd.Series(values, [1, 2, 3]), by) == best


@pytest.mark.warns("FamilyWarning", "CollapsedVarianceWarning", "SingularInformationWarning")
def test_a_collapsed_fit_is_shown_and_goes_last():
    y = np.append(np.zeros(100), np.random.default_rng(0).normal(10, size=100))
    fits = {k: mm.MoE("y ~ 1", k).fit({"y": y}, n_starts=2) for k in (2, 1)}
    table = mm.compare(fits, loo=False)
    assert table.bic[2] < table.bic[1] and table.index.tolist() == [1, 2]
    assert table.problem.tolist() == ["", "collapsed variance"]


def test_transforms_are_cross_validated_on_one_scale(sleep):
    plain, shrunk, logged = (
        mm.cross_validate(
            mm.LMM(f"{left} ~ Days + (1 + Days | Subject)"), sleep, folds=2, scale="original"
        )[["rmse", "log_score"]]
        for left in ("Reaction", "I(5 - Reaction / 100)", "log(Reaction)")
    )
    np.testing.assert_allclose(shrunk, plain, rtol=1e-4)
    np.testing.assert_allclose(logged, plain, rtol=0.05)
