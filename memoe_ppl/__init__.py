"""Mixed-effects mixtures of experts for repeated measurements.

Names are imported on first use, so that ``memoe --help`` need not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from memoe_ppl.version import __version__ as __version__

if TYPE_CHECKING:
    from memoe_ppl import datasets, errors
    from memoe_ppl.caching import cache_compiled_code
    from memoe_ppl.design import read_table
    from memoe_ppl.errors import DataError, FitError, MEMoEWarning, ProgramError
    from memoe_ppl.evaluation.backtesting import backtest
    from memoe_ppl.evaluation.bootstrap import bootstrap_test
    from memoe_ppl.evaluation.comparison import compare
    from memoe_ppl.evaluation.selection import cross_validate, select_experts
    from memoe_ppl.evaluation.study import run_study
    from memoe_ppl.loading import load
    from memoe_ppl.model import LMM, MEMoE, MoE, ReMoE
    from memoe_ppl.prediction.sets.calibration import load_calibration
    from memoe_ppl.prediction.sets.prediction_sets import PredictionSets
    from memoe_ppl.program.data import Data
    from memoe_ppl.program.events import Event
    from memoe_ppl.results.fit import Fit
    from memoe_ppl.running import process_pool

__all__ = [
    "LMM", "Data", "DataError", "Event", "Fit", "FitError", "MEMoE", "MEMoEWarning", "MoE",
    "PredictionSets", "ProgramError", "ReMoE", "backtest", "bootstrap_test", "cache_compiled_code",
    "compare", "cross_validate", "datasets", "errors", "load", "load_calibration", "process_pool",
    "read_table", "run_study", "select_experts",
]  # fmt: skip

_HOMES = {
    "caching": ["cache_compiled_code"],
    "design": ["read_table"],
    "errors": ["DataError", "FitError", "MEMoEWarning", "ProgramError"],
    "evaluation.backtesting": ["backtest"],
    "evaluation.bootstrap": ["bootstrap_test"],
    "evaluation.comparison": ["compare"],
    "evaluation.selection": ["cross_validate", "select_experts"],
    "evaluation.study": ["run_study"],
    "loading": ["load"],
    "model": ["LMM", "MEMoE", "MoE", "ReMoE"],
    "prediction.sets.calibration": ["load_calibration"],
    "prediction.sets.prediction_sets": ["PredictionSets"],
    "program.data": ["Data"],
    "program.events": ["Event"],
    "results.fit": ["Fit"],
    "running": ["process_pool"],
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "errors"):
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
