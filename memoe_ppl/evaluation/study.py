"""Long simulation studies that survive an interruption."""

import functools
import json
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.design.limits import check_count
from memoe_ppl.errors import DataError, FailedReplicateWarning, warn
from memoe_ppl.running import as_finished, progress_bar


def run_study(
    replicate: Callable[..., Mapping[str, Any] | Iterable[Mapping[str, Any]]],
    replicates: int,
    scenarios: Iterable[Mapping[str, Any]] = ({},),
    *,
    seed: int = 0,
    store: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Call ``replicate(seed=..., **scenario)`` many times for each scenario.

    Parameters
    ----------
    replicate
        Returns a dict of numbers and text, or a list of such dicts. Its seed depends only on
        `seed`, the scenario and the replicate's number, never on the order of the work.
    store
        A file to which each finished replicate is added as a line of JSON. Those found there are
        not run again, so the same call resumes the study, and a larger `replicates` extends it.
        Use a new file after changing what `replicate` does.
    executor
        A `concurrent.futures` executor or Dask client.

    Returns
    -------
    pandas.DataFrame
        The scenario, ``replicate``, what was returned, and ``error``: the message of a replicate
        that raised, and otherwise empty.
    """
    plain = [json.loads(_as_json(dict(scenario))) for scenario in scenarios]
    name = getattr(getattr(replicate, "func", replicate), "__qualname__", "")
    jobs = [
        {"study": name, "seed": seed, "scenario": scenario, "replicate": number}
        for number in range(check_count("replicates", replicates))
        for scenario in plain
    ]
    done = {} if store is None else _read(Path(store), name)
    waiting = [job for job in jobs if _as_json(job) not in done]
    with progress_bar(progress, "Study", len(waiting)) as bar:
        for place, rows in as_finished(functools.partial(_run, replicate), waiting, executor):
            done[_as_json(waiting[place])] = rows
            if store is not None:
                with open(store, "a", encoding="utf-8") as file:
                    file.write("\n" + json.dumps({"job": waiting[place], "rows": rows}))
            bar.update()
    table = pd.DataFrame(
        [
            job["scenario"] | {"replicate": job["replicate"]} | row
            for job in jobs
            for row in done[_as_json(job)]
        ]
    )
    failed = table["error"][table["error"] != ""] if len(table) else ()
    if len(failed):
        message = f"{len(failed)} replicates raised an error; the first: {next(iter(failed))}"
        warn(message, FailedReplicateWarning)
    return table


def _run(replicate: Callable[..., Any], job: dict[str, Any]) -> list[dict[str, Any]]:
    entropy = [job["seed"], job["replicate"], *_as_json(job["scenario"]).encode()]
    try:
        result = replicate(
            seed=int(np.random.SeedSequence(entropy).generate_state(1)[0]), **job["scenario"]
        )
    except Exception as error:  # one replicate must not end the study; it is counted instead
        return [{"error": f"{type(error).__name__}: {error}"}]
    rows = [result] if isinstance(result, Mapping) else result
    return json.loads(json.dumps([{"error": ""} | dict(row) for row in rows], default=_plain))


def _plain(value: Any) -> Any:
    if not isinstance(value, np.generic | np.ndarray):
        raise DataError(f"A study holds numbers and text, not {type(value).__name__}. Convert it.")
    return value.tolist()


def _as_json(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=_plain)


def _read(store: Path, name: str) -> dict[str, list[dict[str, Any]]]:
    """Finished replicates. A line that an interruption cut short is passed over."""
    done = {}
    for line in store.read_text("utf-8", "replace").split("\n") if store.exists() else ():
        if not '{"job": {"study": '.startswith(line[:18]):
            raise DataError(f"{store} is not the store of a study. Give another file.")
        try:
            entry = json.loads(line)
        except json.JSONDecodeError:
            continue
        if entry["job"]["study"] != name:
            raise DataError(
                f"{store} holds the study {entry['job']['study']!r}. Give another file."
            )
        done[_as_json(entry["job"])] = entry["rows"]
    return done
