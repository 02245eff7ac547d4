"""Saved fits."""

import json
import shutil
import subprocess
import sys

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import FIXTURES, two_regimes

import memoe_ppl as mm
from memoe_ppl.results.storage import netcdf

FORMULA = "y ~ bs(x, df=4) + scale(age) + arm + (1 | id)"


def clinic():
    data = two_regimes(0, 40, 6)
    data = data.assign(age=30 + data.id % 17, arm=np.where(data.id % 2, "plácebo", "<b>$drug$"))
    data.loc[5, "x"] = np.nan
    return data.assign(id="患者" + data.id.astype(str)).set_axis(data.index // 2)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    with pytest.warns(mm.errors.MissingDataWarning):
        fit = mm.MEMoE(FORMULA, 2, gate="~ x").fit(clinic())
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    fit.save(path)
    return fit, path


def test_a_loaded_fit_is_the_same_fit(saved):
    fit, loaded = saved[0], mm.load(saved[1])
    assert loaded.model == fit.model and repr(loaded) == repr(fit)
    assert "1 of 240 rows dropped" in repr(loaded.summary())
    for part in (
        lambda f: f.summary(),
        lambda f: f.responsibilities,
        lambda f: f.random_effects,
        lambda f: f.starts,
        lambda f: f.data,
    ):
        pd.testing.assert_frame_equal(part(loaded), part(fit))
    assert "<b>$drug" not in fit._repr_html_() + fit.summary()._repr_html_()


@pytest.mark.slow
def test_a_new_process_predicts_the_same(saved):
    fit, path = saved
    new = clinic()[:12].drop(columns="y")
    new.to_csv(path.with_name("new.csv"), index=False)
    command = [
        sys.executable,
        "-m",
        "memoe_ppl",
        "predict",
        path,
        path.with_name("new.csv"),
        "--out",
        path.with_name("out.csv"),
    ]
    subprocess.run(command, check=True)
    found = pd.read_csv(path.with_name("out.csv"))
    np.testing.assert_allclose(found.prediction, fit.predict(new), rtol=1e-10)
    assert found.history_rows.tolist() == [5] * 5 + [0] + [6] * 6


def test_arviz_opens_the_file(saved, sleep_fit, tmp_path):
    assert "beta[1, scale(age)]" in az.summary(az.from_netcdf(saved[1]), var_names="beta").index
    sleep_fit.save(tmp_path / "all.nc", draws=20, complete=True)
    assert az.from_netcdf(tmp_path / "all.nc").log_likelihood["y"].shape == (1, 20, 18)


@pytest.mark.parametrize("line", ["arviz0", "arviz1"])
def test_files_of_format_1_still_open(line):
    """Written once under each ArviZ line. Never regenerate them."""
    path = FIXTURES / f"format1/format1_{line}.nc"
    fit, expected = mm.load(path), json.loads((FIXTURES / "format1/format1.json").read_text())
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-5)
    np.testing.assert_allclose(fit.predict(expected["new"]), expected["prediction"], atol=1e-4)
    np.testing.assert_allclose(
        fit.standard_errors("sandwich").beta, expected["beta_error"], rtol=1e-3
    )
    assert az.from_netcdf(path).posterior["beta"].shape == (1, 10, 2, 7)


def test_bad_files_are_refused(saved, tmp_path):
    content, path = saved[1].read_bytes(), tmp_path / "bad.nc"
    theta = saved[0]._solution.theta.tobytes()
    for damaged in (
        b"",
        b"id,y\n1,2\n",
        content[: len(content) // 2],
        content.replace(theta, theta[::-1]),
    ):
        path.write_bytes(damaged)
        with pytest.raises(mm.DataError, match="damaged"):
            mm.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(mm.DataError, match="not one written by"):
        mm.load(path)
    shutil.copy(saved[1], path)
    with h5netcdf.File(path, "a") as file:
        file["memoe_fit"].attrs["format_version"] = netcdf.FORMAT_VERSION + 1
    with pytest.raises(mm.DataError, match="newer"):
        mm.load(path)


@pytest.mark.parametrize("field", ["settings", "encoder"])
def test_a_stored_formula_is_never_run(saved, tmp_path, monkeypatch, field):
    marker, real = tmp_path / "ran", netcdf._contents

    def tampered(fit):
        record, arrays = real(fit)
        text = json.dumps(record[field]).replace("scale(age)", f"open('{marker}', 'w')")
        return record | {field: json.loads(text)}, arrays

    monkeypatch.setattr(netcdf, "_contents", tampered)
    saved[0].save(tmp_path / "fit.nc")
    with pytest.raises(mm.DataError):
        mm.load(tmp_path / "fit.nc")
    assert not marker.exists()


def test_an_interrupted_save_leaves_the_old_file(saved, tmp_path, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    (tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr(xr.Dataset, "dump_to_store", interrupted)
    with pytest.raises(KeyboardInterrupt):
        saved[0].save(tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
