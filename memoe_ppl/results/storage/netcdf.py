"""The saved fit: one netCDF file of numbers and JSON text. docs/results.md describes the format."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from memoe_ppl.design import Encoder, pack_table, unpack_table
from memoe_ppl.errors import DataError, ProgramError
from memoe_ppl.estimation.fitting.estimate import Estimate
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.coordinates import Coordinates, Standardisation
from memoe_ppl.estimation.setup.fixed import FixedValues
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.estimation.setup.programs import program_density
from memoe_ppl.estimation.setup.spec import Spec
from memoe_ppl.files import Destination, atomically
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.plane import Plane
from memoe_ppl.program.density import Affine
from memoe_ppl.program.noise import BY_EXPERT
from memoe_ppl.results.arviz import inference_data
from memoe_ppl.results.methods.fit_results import FitResults
from memoe_ppl.results.methods.fitted import solution_of
from memoe_ppl.results.storage.migration import migrate
from memoe_ppl.untyped import Record

FORMAT_VERSION = 3
_GROUP = "memoe_fit"
# The name in the file of each of the estimate's arrays
_ESTIMATE_ARRAYS = {"theta": "theta", "information": "information", "squared_scores": "meat"}
_SAME_LIKELIHOOD = 1e-3  # beyond the integration error; other versions of JAX round otherwise


class Stored(NamedTuple):
    """A file's contents, checked against its checksum and brought to the present format."""

    record: Record
    arrays: dict[str, np.ndarray]


def save(path: Destination, fit: FitResults, draws: int, complete: bool) -> None:
    import h5netcdf  # only files need it

    if (noise := solution_of(fit).problem.spec.noise) != BY_EXPERT:
        raise DataError(f"A file has no place for the noise model {type(noise).__name__}.")
    with atomically(path) as buffer:  # first, so that a wrong path costs no work
        groups = _groups(fit, draws, complete)
        with h5netcdf.File(buffer, "w") as file:  # older xarrays write no groups to a buffer
            for name, group in groups.items():
                group.dump_to_store(xr.backends.H5NetCDFStore(file, name, "w"))


def _groups(fit: FitResults, draws: int, complete: bool) -> dict[str, xr.Dataset]:
    solution = solution_of(fit)
    groups = inference_data.saved_groups(solution, draws, fit.seed, complete)
    record, arrays = _contents(fit)
    record["shapes"] = {name: array.shape for name, array in arrays.items()}
    arrays["record"] = np.frombuffer(json.dumps(record, default=_as_dict).encode(), np.uint8)
    flat = {name: np.ravel(array) for name, array in arrays.items() if array.size}
    attrs = {"format_version": FORMAT_VERSION, "sha256": _digest(flat)}
    groups[_GROUP] = xr.Dataset({name: (f"{name}_dim", a) for name, a in flat.items()}, attrs=attrs)
    return groups


def _contents(fit: FitResults) -> tuple[Record, dict[str, np.ndarray]]:
    solution = solution_of(fit)
    design, coordinates = solution.design, solution.problem.coordinates
    estimate = dataclasses.asdict(solution.estimate)
    arrays = {key: estimate.pop(name) for name, key in _ESTIMATE_ARRAYS.items()}
    arrays |= coordinates.standardisation._asdict() | coordinates.affine._asdict()
    arrays |= {"start": coordinates.start, "rows": design.rows, "row_weights": solution.row_weights}
    if coordinates.plane is not None:
        arrays |= {"normals": coordinates.plane.normals, "levels": coordinates.plane.levels}
    record = {
        "model": type(fit.model).__name__,
        "settings": fit.model.settings(),
        "custom_program": solution.problem.spec.program is not None,
        "unchecked_program": solution.problem.density.unchecked,
        "sites": [[site.name, site.raw_shape] for site in solution.problem.density.sites],
        "method": fit.method,
        "seed": fit.seed,
        "estimate": estimate,
        "layout": dataclasses.asdict(coordinates.layout),
        "encoder": solution.encoder.to_json(),
        "dropped": design.dropped,
    }
    for name, table in {"table": design.table, "index": pd.DataFrame(index=design.index)}.items():
        packed, record[name] = pack_table(table)
        arrays |= {f"{name}_{key}": array for key, array in packed.items()}
    record["dtypes"] = {name: array.dtype.str for name, array in arrays.items()}
    return record, arrays


def _as_dict(setting: object) -> dict[str, float]:
    if not isinstance(setting, FixedValues):
        raise TypeError(f"A {type(setting).__name__} cannot be saved.")
    return dict(setting)


def _digest(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(name.encode() + array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def read(path: str | os.PathLike[str]) -> Stored:
    import h5netcdf  # only files need it

    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with h5netcdf.File(path, "r") as file:
            if _GROUP not in file.groups:
                raise DataError(f"{path} is a netCDF file, but not one written by fit.save().")
            group = file.groups[_GROUP]
            version = int(group.attrs["format_version"])
            _check_version(path, version)
            flat = {name: np.asarray(variable[...]) for name, variable in group.variables.items()}
            if _digest(flat) != group.attrs["sha256"]:
                raise ValueError("its checksum does not match")
        record = migrate(json.loads(flat["record"].tobytes()), version)
        arrays = {
            name: flat.get(name, np.zeros(0)).astype(record["dtypes"][name]).reshape(shape)
            for name, shape in record["shapes"].items()
        }
    except DataError:
        raise
    except Exception as error:  # HDF5 reports damage in many ways
        raise damaged(path, error) from error
    return Stored(record, arrays)


def damaged(path: str | os.PathLike[str], error: Exception) -> DataError:
    return DataError(
        f"{path} is damaged, or is not a saved fit ({error}). Copy it again, or fit and save again."
    )


def _check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade memoe_ppl."
        )


def restore(stored: Stored, spec: Spec) -> Solution:
    """The solution. A custom program must give the likelihood that was saved."""
    record, arrays = stored
    encoder = Encoder.from_json(record["encoder"])
    table, index = (_table(stored, name) for name in ("table", "index"))
    design = encoder.encode(table, response="require")
    weights = np.ones(len(design.w))
    weights[design.subject] = arrays["row_weights"]
    ids = design.subject_ids if encoder.formulas.subject_column else encoder.subject_ids
    design = dataclasses.replace(
        design,
        table=table,
        weights=weights,
        subject_ids=ids,
        rows=arrays["rows"],
        index=index.index,
        dropped=record["dropped"],
    )
    density, _ = program_density(spec, encoder, design, record.get("unchecked_program", False))
    sites = [[site.name, list(site.raw_shape)] for site in density.sites]
    if sites != record["sites"]:
        raise ProgramError(
            f"This program has the parameters {sites}, but the fit was saved with "
            f"{record['sites']}. Pass the program that it was fitted with."
        )
    coordinates = Coordinates(
        _layout(record["layout"], encoder),
        Standardisation(*(arrays[name] for name in Standardisation._fields)),
        Affine(arrays["origin"], arrays["matrix"]),
        arrays["start"],
        Plane(arrays["normals"], arrays["levels"]) if spec.fixed else None,
    )
    named = {name: arrays[key] for name, key in _ESTIMATE_ARRAYS.items()}
    estimate = Estimate(**record["estimate"] | named)
    solution = Solution(Problem(spec, density, coordinates), encoder, design, estimate)
    if not spec.has_closed_form:
        now = weights @ solution.objective.log_marginals(estimate.theta)
        if not abs(now - estimate.log_likelihood) < _SAME_LIKELIHOOD + 2 * estimate.error:
            raise ProgramError(
                f"This program gives the saved estimates a log-likelihood of {now:.3f}, not "
                f"{estimate.log_likelihood:.3f}. Pass the program that they were fitted with."
            )
    return solution


def _layout(fields: Record, encoder: Encoder) -> Layout:
    fields = fields | {"random_blocks": tuple(fields["random_blocks"])}
    if fields["random_blocks"] != encoder.random_blocks:
        raise ValueError("the blocks of Sigma do not fit the formula")
    return Layout(**fields)


def _table(stored: Stored, name: str) -> pd.DataFrame:
    prefix = f"{name}_"
    packed = {k.removeprefix(prefix): a for k, a in stored.arrays.items() if k.startswith(prefix)}
    return unpack_table(packed, stored.record[name])
