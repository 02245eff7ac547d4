"""The models' settings, and tables as people have them, from end to end."""

import dataclasses

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from reference import two_regimes

import memoe_ppl as mm

FORMULA = "y ~ x + (1 | id)"
MODEL, DATA = mm.MEMoE(FORMULA, 2), two_regimes(0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mm.MEMoE("y ~ x"), "use MoE"),
        (lambda: mm.MoE(FORMULA), "subject="),
        (lambda: mm.MoE("y ~ x", labels="subject"), "subject="),
        (lambda: mm.MEMoE(FORMULA, 2.5), "integer"),
        (lambda: mm.MEMoE(FORMULA, family="logistic"), "'bernoulli'"),
        (lambda: mm.MEMoE(FORMULA, gate_prior_sd=0), "positive"),
        (lambda: mm.MEMoE(FORMULA, family="poisson").fit(DATA), "'y'"),
        (lambda: mm.MEMoE(FORMULA, labels="subject", gate="~ x").fit(DATA), "'x'"),
        (lambda: MODEL.fit(DATA[:8].assign(id=[0, 1] * 4)), "more parameters than rows"),
        (lambda: MODEL.fit(DATA.assign(y=2 * DATA.x + 1)), "exact function"),
        (lambda: MODEL.fit(DATA, method="reml"), "'laplace-em'"),
        (lambda: MODEL.fit(DATA, n_starts=0), "n_starts"),
        (lambda: MODEL.fit(DATA.assign(x=DATA.x.shift()), missing="raise"), "x: 1"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(mm.DataError, match=message):
        build()


def test_models_and_fits_cannot_be_changed(short_fit):
    for thing, name in (MODEL, "n_experts"), (short_fit, "seed"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(thing, name, 3)
    before = short_fit.summary(), short_fit.responsibilities
    short_fit.params.beta[:] = 0
    handed_out = short_fit.responsibilities
    handed_out[:] = 0
    assert short_fit.summary().equals(before[0]) and short_fit.responsibilities.equals(before[1])


@pytest.mark.parametrize(
    "table",
    [
        pl.from_pandas(DATA),
        DATA.convert_dtypes(dtype_backend="pyarrow"),
        DATA.assign(id=pd.Categorical(DATA.id * 10**16, np.arange(200) * 10**16)),
        DATA.set_index(["expert", "id"], drop=False),
    ],
    ids=["polars", "arrow", "categorical", "multiindex"],
)
def test_other_containers_give_the_same_fit(table):
    fit, clean = MODEL.fit(table), MODEL.fit(DATA)
    xr.testing.assert_allclose(fit.params, clean.params)
    np.testing.assert_allclose(fit.predict(table), clean.predict(DATA))


def test_a_subject_that_lost_every_row_is_new():
    data = DATA.assign(y=DATA.y.mask(DATA.id == 0))
    with pytest.warns(mm.errors.MissingDataWarning, match="y: 8"):
        fit = MODEL.fit(data)
    assert "y: 8" in repr(fit.summary()) and fit.responsibilities.index.equals(DATA.index[8:])
    assert fit.predict(data, details=True).history_rows[:9].tolist() == [0] * 8 + [8]
