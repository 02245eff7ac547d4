"""Compiled code is reused, and executors give the serial results."""

import concurrent.futures
import os
import subprocess
import sys
import time

import jax.monitoring
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from reference import two_regimes

import memoe_ppl as mm

MODEL = mm.MoE("y ~ x", 2, subject="id")
DATA = two_regimes(0)


def test_data_of_similar_size_compile_nothing():
    traces, model = [], mm.MEMoE("y ~ x + (1 | id)", 2)

    def work(seed, n_subjects):
        data = two_regimes(
            seed, n_subjects, np.random.default_rng(seed).integers(4, 11, n_subjects)
        )
        fit = model.fit(data)
        return fit.predict(data[: 30 + seed]), fit.prediction_sets(data[seed:]), fit.simulate()

    def listen(event, _, **details):
        traces.extend([details] * event.endswith("jaxpr_trace_duration"))

    work(1, 140)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for seed, n_subjects in enumerate([130, 150, 190], 2):
            work(seed, n_subjects)
        assert not traces
        jax.jit(lambda x: x)(1)
        assert traces
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_importing_is_light_and_changes_no_setting():
    script = (
        "import sys, memoe_ppl as mm, memoe_ppl.cli\n"
        "assert 'jax' not in sys.modules\n"
        "[getattr(mm, name) for name in mm.__all__]\n"
        "assert not {'arviz', 'matplotlib'} & set(sys.modules)\n"
        "assert not sys.modules['jax'].config.jax_enable_x64"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def many_fits(executor):
    options = {"executor": executor, "n_starts": 2}
    return (
        mm.cross_validate(MODEL, DATA, folds=3, **options),
        mm.select_experts(MODEL, DATA, [1, 2], **options).table,
        pd.DataFrame(mm.bootstrap_test(MODEL.replace(n_experts=1), DATA, 3, **options).replicates),
        MODEL.fit(DATA, **options).summary(),
    )


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_executors_give_the_serial_results(client):
    serial = many_fits(None)
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        for executor in threads, client:
            for found, expected in zip(many_fits(executor), serial, strict=True):
                pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_a_plain_process_pool_does_not_deadlock():
    with concurrent.futures.ProcessPoolExecutor(1) as pool:
        found = mm.cross_validate(MODEL, DATA, folds=2, executor=pool)
    pd.testing.assert_frame_equal(found, mm.cross_validate(MODEL, DATA, folds=2), rtol=1e-9)


@pytest.mark.slow
def test_a_study_survives_a_lost_worker(client, tmp_path):
    here, marker = os.getpid(), tmp_path / "lost"

    def replicate(seed, scale):
        if os.getpid() != here and scale == 2 and not marker.exists():
            marker.touch()
            os._exit(1)
        time.sleep(0.05)
        return {"value": scale * np.random.default_rng(seed).normal()}

    scenarios = [{"scale": 1}, {"scale": 2}]
    found = mm.run_study(replicate, 6, scenarios, executor=client)
    assert marker.exists() and found.value.nunique() == 12
    pd.testing.assert_frame_equal(found, mm.run_study(replicate, 6, scenarios))


def test_a_study_resumes_after_an_interruption(tmp_path):
    store, calls = tmp_path / "study.jsonl", []

    def replicate(seed):
        calls.append(seed)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return {"value": seed}

    with pytest.raises(KeyboardInterrupt):
        mm.run_study(replicate, 5, store=store)
    store.write_text(store.read_text() + '\n{"job": {"stu')
    resumed = mm.run_study(replicate, 5, store=store)
    assert len(calls) == 6
    pd.testing.assert_frame_equal(resumed, mm.run_study(replicate, 5))
    with pytest.raises(mm.DataError, match="another file"):
        mm.run_study(lambda seed: {}, 1, store=store)


@pytest.mark.slow
def test_a_replicate_that_raises_is_counted():
    with pytest.warns(mm.errors.FailedReplicateWarning, match="2 replicates"):
        table = mm.run_study(lambda seed, n: {"value": 1 / n}, 2, [{"n": 0}, {"n": 1}])
    assert table.error.str.startswith("ZeroDivisionError").tolist() == [True, False] * 2
