"""Comparison, choice of K and the bootstrap test."""

import numpy as np
import pytest
from reference import two_regimes

import memoe_ppl as mm
from memoe_ppl.evaluation import bootstrap

MODEL = mm.MEMoE("y ~ x + (1 | id)", 2)


@pytest.mark.slow
def test_memoe_ranks_first_on_case_2(case2, case2_fit):
    fits = {
        "lmm": mm.LMM(case2.formula).fit(case2.data),
        "moe": mm.MoE(case2.formula.split(" + (")[0], 2).fit(
            case2.data.sample(frac=1, random_state=0)
        ),
        "remoe": mm.ReMoE(case2.formula, 2).fit(case2.data),
        "memoe": case2_fit,
    }
    table = mm.compare(fits, draws=200)
    assert list(table.index[:2]) == ["memoe", "remoe"] and table.elpd_loo.idxmax() == "memoe"
    assert table.n_parameters.to_dict() == {"memoe": 22, "remoe": 18, "moe": 17, "lmm": 7}
    np.testing.assert_allclose(
        table.bic, -2 * table.log_likelihood + table.n_parameters * np.log(100)
    )
    best = table.loc["memoe"]
    assert (
        best.elpd_loo == pytest.approx(-best.aic / 2, abs=6)
        and best.icl > best.bic
        and best.entropy > 0.95
    )
    assert table.elpd_diff["remoe"] < -5 * table.diff_se["remoe"] < 0


def test_fits_of_other_data_are_refused():
    data = two_regimes(0)
    others = {
        "959 rows against 960": (data[1:], None),
        "responses differ": (data.assign(y=data.y + 1), None),
        "subjects differ": (data.assign(id=data.id + 1), None),
        "weights differ": (data, 1 + data.id.to_numpy() % 2),
    }
    fit = MODEL.fit(data)
    for reason, (other, weights) in others.items():
        with pytest.raises(mm.DataError, match=reason):
            mm.compare({"a": fit, "b": MODEL.fit(other, weights=weights)}, loo=False)


@pytest.mark.slow
def test_bic_finds_the_true_number_of_experts(case3, case3_fit):
    model, one_kind = case3_fit.model, mm.datasets.example2().data
    assert mm.select_experts(model, case3.data, range(2, 5), n_starts=10).best == 3
    assert mm.select_experts(model, one_kind, range(1, 4), n_starts=10).best == 1


@pytest.mark.parametrize("split", ["subjects", "rows"])
def test_cross_validation(split):
    data = two_regimes(0)
    selection = mm.select_experts(MODEL, data, [1, 2], by="cv", folds=3, split=split)
    assert selection.best == 2 and (selection.table.failed_folds == 0).all()
    folds = mm.cross_validate(MODEL, data.sample(frac=1, random_state=0), folds=3, split=split)
    assert folds.rows.sum() == len(data)
    assert np.average(folds.log_score, weights=folds.rows) == pytest.approx(
        selection.table.log_score[2]
    )
    if split == "subjects":  # held out, the joint score is a little below the fit's own
        assert 0 < MODEL.fit(data).log_likelihood / len(data) - selection.table.log_score[2] < 0.05


def test_a_candidate_that_cannot_be_fitted_is_reported():
    with pytest.warns(
        mm.errors.FailedReplicateWarning, match="n_experts=50.*more parameters than rows"
    ):
        assert mm.select_experts(MODEL, two_regimes(0, 30), [2, 50]).best == 2


def test_bootstrap_rejects_one_expert_and_counts_failures(monkeypatch):
    real, calls = bootstrap._both, []

    def third_fails(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise mm.FitError
        return real(*arguments)

    monkeypatch.setattr(bootstrap, "_both", third_fails)
    with pytest.warns(mm.errors.FailedReplicateWarning, match="1 of 8"):
        test = mm.bootstrap_test(MODEL.replace(n_experts=1), two_regimes(0), 8, n_starts=2)
    assert test.n_failed == 1 and test.p_value == 1 / 8 and test.p_value_bounds == (1 / 9, 2 / 9)
    assert 1 < np.nanmean(test.replicates) < 25 and test.statistic > 500
