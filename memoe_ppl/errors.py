"""What the library raises and warns of."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from sys import _getframe

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class DataError(ValueError):
    """Bad input. The message names the column, the cause and the remedy."""


class ProgramError(ValueError):
    """A NumPyro program breaks the engine's contract. The message names the site."""


class FitError(RuntimeError):
    """No start gave a finite likelihood."""


class MEMoEWarning(UserWarning):
    """Base of every warning of this library."""


class MissingDataWarning(MEMoEWarning):
    """Rows with missing values were left out."""


class TableWarning(MEMoEWarning):
    """A file or a column was read in a way that may not be what was meant."""


class FormulaWarning(MEMoEWarning):
    """A formula gives other columns than it would in R."""


class DesignWarning(MEMoEWarning):
    """The layout of the data can make false classes or effects, or merges subjects."""


class WeightsWarning(MEMoEWarning):
    """The weights add up to far fewer subjects than there are."""


class IgnoredSettingWarning(MEMoEWarning):
    """A program does not read a column, or a saved fit's program ignored a setting."""


class HistoryWarning(MEMoEWarning):
    """A subject's earlier rows may count twice, hold the answer, or be another subject's."""


class ScaleWarning(MEMoEWarning):
    """Values seem to be on the response's other scale, or it has no mean on its original one."""


class ExtrapolationWarning(MEMoEWarning):
    """New rows lie outside the range on which a spline was learnt."""


class CalibrationWarning(MEMoEWarning):
    """Some rows are not forecasts of the kind that the calibration checked."""


class ConvergenceWarning(MEMoEWarning):
    """The optimiser stopped before its criterion was met."""


class IntegrationWarning(MEMoEWarning):
    """The integral over the random effects is less accurate than asked for."""


class LocalOptimumWarning(MEMoEWarning):
    """Few starts reached the best optimum, so a better one may exist."""


class SingularCovarianceWarning(MEMoEWarning):
    """A random effect has variance 0, or two have correlation 1."""


class EmptyExpertWarning(MEMoEWarning):
    """An expert accounts for too few rows to estimate it."""


class SmallExpertWarning(MEMoEWarning):
    """An expert rests on a handful of subjects, or on a negligible share of the rows."""


class DuplicateExpertWarning(MEMoEWarning):
    """Two experts make the same predictions."""


class CollapsedVarianceWarning(MEMoEWarning):
    """An expert's noise has shrunk towards 0, where the likelihood has no maximum."""


class FamilyWarning(MEMoEWarning):
    """Another family, or censoring, suits the response better."""


class SeparationWarning(MEMoEWarning):
    """The gate, or a binary or count response, is separated by the covariates."""


class SingularInformationWarning(MEMoEWarning):
    """The data do not identify some parameters; they get no standard error."""


class FewSubjectsWarning(MEMoEWarning):
    """There are too few subjects for sandwich standard errors."""


class ApproximationWarning(MEMoEWarning):
    """Draws follow the posterior poorly, or another approximation does not hold."""


class FailedReplicateWarning(MEMoEWarning):
    """Some folds or replicates could not be fitted."""


class ReportWarning(MEMoEWarning):
    """A part of a report failed, and the page says so in its place."""


class CacheWarning(MEMoEWarning):
    """Compiled code cannot be kept on disk, so each process compiles afresh."""


_Warnings = list[tuple[str, type[Warning]]]
_HELD: ContextVar[_Warnings | None] = ContextVar("held", default=None)


@contextmanager
def held_warnings() -> Iterator[_Warnings]:
    """Collect this thread's calls of `warn`. Python's own filters are shared by all threads."""
    held: _Warnings = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first frame outside this package."""
    if (held := _HELD.get()) is not None:
        held.append((message, category))
        return
    frame, level = _getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
