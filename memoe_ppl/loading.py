"""Opening a saved fit."""

import os

from memoe_ppl.errors import DataError, ProgramError
from memoe_ppl.model import LMM, MEMoE, MoE, ReMoE, spec_of
from memoe_ppl.program.memoe import Program
from memoe_ppl.results.fit import Fit
from memoe_ppl.results.storage import netcdf

_MODELS = {model.__name__: model for model in (MEMoE, ReMoE, MoE, LMM)}


def load(path: str | os.PathLike[str], program: Program | None = None) -> Fit:
    """Open a file written by `Fit.save`. Nothing in the file is run as code.

    Parameters
    ----------
    program
        For a fit of a custom program, that program again: files hold no code.
    """
    stored = netcdf.read(path)
    record = stored.record
    if record.get("custom_program") and program is None:
        raise ProgramError(f"{path} was fitted with a custom program. Use load(path, program=...).")
    if program is not None and not record.get("custom_program"):
        raise ProgramError(f"{path} was fitted with the built-in program. Leave out program=.")
    try:
        model = _MODELS[record["model"]](**record["settings"], program=program)
        return Fit(model, record["method"], record["seed"], netcdf.restore(stored, spec_of(model)))
    except (DataError, ProgramError):
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise netcdf.damaged(path, error) from error
