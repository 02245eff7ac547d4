"""Long simulation studies that survive an interruption."""

import functools
import json
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from memoe_ppl.design.limits import check_count
from memoe_ppl.errors import DataError, FailedReplicateWarning, warn
from memoe_ppl.running import Executor, as_finished, progress_bar
from memoe_ppl.untyped import Record


def run_study(
    replicate: Callable[..., Mapping[str, object] | Iterable[Mapping[str, object]]],
    replicates: int,
    scenarios: Iterable[Mapping[str, object]] = ({},),
    *,
    seed: int = 0,
    store: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Call ``replicate(seed=..., **scenario)`` many times for each scenario.

    Parameters
    ----------
    replicate
        Returns a dict of numbers and text, a list of such dicts, or a DataFrame, whose row labels
        become a column. Its seed depends only on `seed`, the scenario and the replicate's number,
        never on the order of the work.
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
        that raised, killed its worker or returned what cannot be stored, and otherwise empty.
    """
    seed = check_count("seed", seed, 0)
    plain = [json.loads(_as_json(dict(scenario))) for scenario in scenarios]
    name = getattr(getattr(replicate, "func", replicate), "__qualname__", "")
    jobs = [
        {"study": name, "seed": seed, "scenario": scenario, "replicate": number}
        for number in range(check_count("replicates", replicates))
        for scenario in plain
    ]
    store = None if store is None else Path(store).expanduser()
    done = {} if store is None else _read(store, name)
    waiting = [job for job in jobs if _as_json(job) not in done]
    if store is not None and waiting:
        _check_writable(store)
    work = functools.partial(_run, replicate)
    with progress_bar(progress, "Study", len(waiting)) as bar:
        for place, rows in as_finished(work, waiting, executor, _lost):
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
    errors = table["error"] if len(table) else ()
    if failed := [error for error in errors if isinstance(error, str) and error]:
        warn(f"{len(failed)} replicates failed; the first: {failed[0]}", FailedReplicateWarning)
    return table


def _run(replicate: Callable[..., object], job: Record) -> list[Record]:
    entropy = [job["seed"], job["replicate"], *_as_json(job["scenario"]).encode()]
    try:
        result = replicate(
            seed=int(np.random.SeedSequence(entropy).generate_state(1)[0]), **job["scenario"]
        )
        return _as_rows(result)
    except (Exception, SystemExit) as error:  # one replicate must not end the study; it is counted
        return [{"error": f"{type(error).__name__}: {error}"}]


def _lost(error: Exception) -> list[Record]:
    cause = "The replicate killed its worker, as by a crash or by running out of memory."
    return [{"error": f"{type(error).__name__}: {cause}"}]


def _as_rows(result: object) -> list[Record]:
    if isinstance(result, pd.DataFrame):
        # An index that is more than row numbers, such as a summary's, says what each row is.
        index = result.index
        labelled = any(index.names) or not pd.api.types.is_integer_dtype(index)
        keep = labelled and not set(index.names) <= set(result.columns)
        result = result.reset_index(drop=not keep, allow_duplicates=True).to_dict("records")
    if isinstance(result, str) or not isinstance(result, Iterable):
        raise DataError(
            f"A replicate returns a dict or a list of dicts, not {type(result).__name__}."
        )
    rows = [result] if isinstance(result, Mapping | pd.Series) else result
    return json.loads(json.dumps([{"error": ""} | dict(row) for row in rows], default=_plain))


def _plain(value: object) -> object:
    """NumPy's, JAX's and xarray's numbers as Python's."""
    if value is pd.NA:
        return None
    if not hasattr(value, "__array__"):
        raise DataError(f"A study holds numbers and text, not {type(value).__name__}. Convert it.")
    return np.asarray(value).tolist()


def _as_json(value: object) -> str:
    return json.dumps(value, sort_keys=True, default=_plain)


def _check_writable(store: Path) -> None:
    """Before the work starts, so that none is lost."""
    if not store.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {store}: the folder {store.parent} does not exist.")
    store.open("a").close()


def _read(store: Path, name: str) -> dict[str, list[Record]]:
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
