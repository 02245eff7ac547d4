"""A table of quantities with a joint Wald test of them."""

import html
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from memoe_ppl.results.tables.summary import Summary, as_plain_html


class Joint(NamedTuple):
    statistic: float = np.nan
    df: int = 0
    denominator_df: float = np.nan
    p_value: float = np.nan
    refusal: str = ""  # why there is no test

    def __str__(self) -> str:
        if self.refusal:
            return f"No joint test: {self.refusal}."
        return (
            f"Wald statistic {self.statistic:.4g} on {self.df} df, p = {self.p_value:.4g} "
            f"(from F with {self.denominator_df:.4g} denominator df)."
        )


def joint_test(statistic: float, rank: int, df: float, hotelling: bool = True) -> Joint:
    """Refer Wald's statistic to F, its covariance being estimated on `df` degrees of freedom.

    A sandwich estimates a whole matrix, so the statistic follows Hotelling's T^2 and not rank * F.
    """
    left = df - (rank - 1) * hotelling
    if left <= 0:
        return Joint(df=rank, refusal=f"too few subjects stand behind {rank} hypotheses at once")
    p_value = scipy.stats.f.sf(statistic / rank * left / df, rank, left)
    return Joint(float(statistic), rank, float(left), float(p_value))


@dataclass(frozen=True, eq=False, repr=False)
class WaldTest:
    """Some quantities one by one, and a test of them all at once.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each quantity.
    statistic : float
        Wald's statistic. With many subjects it is chi-squared on `df` degrees of freedom.
    df : int
        The number of hypotheses that do not follow from the others.
    denominator_df, p_value : float
        The p-value comes from F on `df` and these degrees of freedom.
    notes : tuple of str
        How the figures were found, why any is NaN, and the fit's warnings.
    """

    table: pd.DataFrame
    statistic: float
    df: int
    denominator_df: float
    p_value: float
    notes: tuple[str, ...]

    @property
    def _tables(self) -> list[pd.DataFrame]:
        return [self.table]

    def __repr__(self) -> str:
        return "\n".join([*(repr(_bare(table)) for table in self._tables), *self.notes])

    def _repr_html_(self) -> str:
        tables = "".join(_bare(table)._repr_html_() for table in self._tables)
        return tables + as_plain_html("".join(f"<p>{html.escape(n)}</p>" for n in self.notes))


def _bare(table: pd.DataFrame) -> Summary:
    shown = Summary(table)
    shown.attrs = {}
    return shown
