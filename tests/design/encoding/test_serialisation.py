"""Encoders and tables survive storage, and stored text never runs as code."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from memoe_ppl.design import Encoder, Formulas, learn_design, pack_table, unpack_table
from memoe_ppl.errors import DataError


@pytest.fixture(scope="module")
def learnt():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(1, 2, (80, 4)), columns=["y", "t", "âge", "dose mg"])
    data["id"] = np.repeat([f"患者{i}" for i in range(20)], 4)
    data["région"] = np.repeat(["Zürich", "Genève"], 40)
    data["band"] = pd.cut(data["t"], 3)
    data["k"] = rng.choice([0.5, 1, 2], 80)
    formulas = Formulas(
        "scale(y) ~ bs(t, df=4) + poly(âge, 2) * région + C(k, Sum) + (center(t) | id)",
        gate="~ band + cr(`dose mg`, df=3, constraints='center') + C(t > 1.4)",
        random_mean="~ région",
        covariates="~ poly(t, 2, raw=True) + cc(t, df=3)",
    )
    return learn_design(formulas, data)


@pytest.mark.parametrize(
    "trip", [lambda e: Encoder.from_json(e.to_json()), lambda e: pickle.loads(pickle.dumps(e))]
)
def test_encoder_round_trip(trip, learnt):
    encoder, design = learnt
    loaded = trip(encoder)
    assert (loaded.formulas, loaded.terms) == (encoder.formulas, encoder.terms)
    assert loaded.to_json() == encoder.to_json()
    pd.testing.assert_index_equal(loaded.subject_ids, encoder.subject_ids)
    table = unpack_table(*pack_table(design.table))
    again = loaded.encode(table.iloc[3:9], response="require")
    for name in ("y", "x", "z", "gate", "covariates"):
        np.testing.assert_allclose(getattr(again, name), getattr(design, name)[3:9], atol=1e-14)


@pytest.mark.parametrize(
    "template",
    [
        "open({path!r}, 'w')",
        "I(open({path!r}, 'w'))",
        "{{open({path!r}, 'w')}}",
        "np.save({path!r}, t)",
        "I(t.tofile({path!r}))",
        "I((t + 1).tofile({path!r}))",
        "I(__import__('os').mkdir({path!r}))",
        "I([open({path!r}, 'w') for _ in t])",
        "I((lambda: open({path!r}, 'w'))())",
        "I(f\"{{open({path!r}, 'w')}}\")",
        "bs(t, df=open({path!r}, 'w'))",
        "C(t, Treatment(open({path!r}, 'w')))",
    ],
)
def test_stored_code_is_refused(template, learnt, tmp_path):
    code = template.format(path=str(tmp_path / "made"))
    places = [("formulas", "mean", f"y ~ {code}"), ("formulas", "gate", code)]
    places += [("states", code, {}), ("codings", code, {"levels": None, "width": None})]
    for section, key, value in places:
        content = json.loads(learnt[0].to_json())
        (content | content["learnt"])[section][key] = value
        with pytest.raises(DataError):
            Encoder.from_json(json.dumps(content))
    assert not list(tmp_path.iterdir())


def test_damaged_json_is_refused(learnt):
    content = json.loads(learnt[0].to_json())
    del content["learnt"]["states"]["scale(y)"]["center"]
    for text in ("", "[]", "{}", learnt[0].to_json()[:-9], json.dumps(content)):
        with pytest.raises(DataError, match="damaged"):
            Encoder.from_json(text)


def test_packed_tables_pass_through_netcdf(learnt, tmp_path):
    table = learnt[1].table.set_axis(pd.to_datetime([None, "2020-01-01"] * 40))
    arrays, meta = pack_table(table)
    variables = {key: (f"{key}_row", array) for key, array in arrays.items()}
    xr.Dataset(variables, attrs={"meta": meta}).to_netcdf(tmp_path / "t.nc", engine="h5netcdf")
    stored = xr.load_dataset(tmp_path / "t.nc", engine="h5netcdf")
    pd.testing.assert_frame_equal(unpack_table(stored, stored.attrs["meta"]), table)
