"""The experts' mean curves over the observed series."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib.patheffects
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from memoe_ppl.design.formulas.formula import PARTS, factors_of
from memoe_ppl.design.messages import listing, suggestion
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.prediction.predictive.scales import transform_for
from memoe_ppl.results.checks.diagnostics import time_values
from memoe_ppl.results.classes.classification import column_in, first_rows, numbers_in
from memoe_ppl.results.methods.describing import Describing, population_rows
from memoe_ppl.results.methods.fitted import solution_of
from memoe_ppl.results.plots.drawing import (
    colour,
    grid_of_axes,
    labelled,
    legend,
    literal,
    new_axes,
)
from memoe_ppl.results.plots.handmade import Recipe, follows, products
from memoe_ppl.untyped import Options

MOST_SUBJECTS = 400  # more series than this hide one another
_FEWEST_SHOWN = 10  # of an expert's subjects, however small its share
_FEW_ROWS = 600  # these can be drawn darker and still leave the curves in view
_POINTS = 120  # along a curve
_GAP = 0.25  # of the time axis; a curve breaks where only other experts have rows for so long
_MOST_PANELS, _MOST_NUMBERS = 12, 6
_LINE, _PANEL_LINE = 56, 36  # characters that fit over the axes of a report, and over a panel
_HALO = [matplotlib.patheffects.withStroke(linewidth=4.5, foreground="white")]


class _Facet(NamedTuple):
    title: str
    rows: np.ndarray  # of the training data
    at: dict[str, object]


@dataclass(frozen=True)
class Curves:
    """What a plot of the means shows. The fields are as for `Plots.means`."""

    fit: Describing
    time: str
    at: Mapping[str, object] | None = None
    level: float = 0.95
    kind: str | None = None
    scale: str = "formula"
    latent: bool = False

    @property
    def _latent(self) -> bool:
        """Counts out of differing trials can share an axis only as proportions."""
        return self.latent or self._solution.encoder.outcome.bounded_by == "trials"

    def observed(self) -> tuple[np.ndarray, str]:
        """The responses on the scale of the curves, and its name."""
        design, encoder = self._solution.design, self._solution.encoder
        if (transform := transform_for(self._solution, self.scale)) is not None:
            return transform.inverse(design.y), transform.column
        if encoder.outcome.bounded_by == "trials":
            trials = np.where(design.bounds[:, 0] > 0, design.bounds[:, 0], np.nan)
            return design.y / trials, f"{encoder.response_name}, as a proportion"
        return design.y, encoder.response_name

    @property
    def _solution(self) -> Solution:
        return solution_of(self.fit).measured

    def plot(
        self, by: str | None, observed: bool, ax: Axes | Sequence[Axes] | None
    ) -> Axes | np.ndarray:
        solution = self._solution
        t = numbers_in(solution.design.table, self.time)
        y, response = self.observed()
        held, panels = self._held(), self._panels(by)
        made = self._made(held | panels[0].at, by)
        tables = [self._table(panel.rows, held | panel.at, made) for panel in panels]
        axes = (
            [new_axes(None, (7.6, 4.6))]
            if by is None and ax is None
            else grid_of_axes(ax, len(panels))
        )
        title, notes = (
            f"Mean by expert, with {100 * self.level:g}% intervals",
            self._stated(held, made, by),
        )
        for panel, table, each in zip(panels, tables, axes, strict=True):
            part = _series(each, solution, t, y, panel.rows) if observed else ""
            self._draw(each, table, _shares(solution, panel.rows))
            labelled(each, self.time, response, "")
            if by is None:
                return heading(legend(each), title + part, notes)
            each.legend(frameon=False, fontsize="small", loc="best")
            heading(each, panel.title + part.replace(" ", "\n", 1), "" if ax is None else notes)
        if ax is None:
            lines = [title, *textwrap.wrap(notes, 40 * min(len(panels), 2))]
            axes[0].figure.suptitle(literal("\n".join(lines)), fontsize="medium")
        return np.array(axes, object)

    def overlay(self, ax: Axes) -> str:
        """Add the curves to a plot of the rows, and say where the other covariates stand."""
        held, rows = self._held(), np.arange(len(self._solution.design.y))
        self._draw(ax, self._table(rows, held, made := self._made(held)), None)
        return self._stated(held, made)

    def _draw(self, ax: Axes, table: pd.DataFrame, labels: list[str] | None) -> None:
        grid, doubtful = table.index.to_numpy(), False
        for k in table["estimate"]:
            estimate, lower, upper = (table[part][k] for part in ("estimate", "lower", "upper"))
            valid, drawn = lower.notna().to_numpy(), estimate.notna().to_numpy()
            style: Options = {"color": colour(k), "linewidth": 2.2, "zorder": 4}
            label = f"_mean {k}" if labels is None else labels[k]
            ax.fill_between(grid, lower, upper, color=colour(k), alpha=0.3, linewidth=0, zorder=3)
            ax.plot(grid, estimate.where(valid), label=label, path_effects=_HALO, **style)
            if (drawn & ~valid).any():
                ax.plot(grid, estimate, ":", **style)
                doubtful = True
            beside = np.pad(drawn, 1)
            if (alone := drawn & ~beside[:-2] & ~beside[2:]).any():
                ax.plot(grid[alone], estimate[alone], "o", **style)
                ax.vlines(grid[alone], lower[alone], upper[alone], **style)
        if labels is None:
            ax.plot([], [], color="0.3", linewidth=2.2, label=f"mean, {100 * self.level:g}% band")
        if doubtful:
            ax.plot([], [], ":", color="0.4", label="no valid interval")

    def _table(
        self, rows: np.ndarray, held: dict[str, object], made: dict[str, Recipe]
    ) -> pd.DataFrame:
        """`expert_means` by time, and NaN where the expert has none of these rows."""
        solution, followers = self._solution, [n for n in self._covariates if n not in held]
        table = solution.design.table.iloc[rows]
        t, expert = numbers_in(table, self.time), solution.responsibilities[rows].argmax(1)
        spans = [_spans(t, expert == k) for k in range(solution.problem.spec.n_experts)]
        grid = np.union1d(np.linspace(t.min(), t.max(), _POINTS), np.concatenate(spans))
        new = pd.DataFrame(held | {self.time: grid})
        # As under C(time): only times that occur will do.
        if followers or not self._accepts(new.assign(**made)):
            seen, first = np.unique(t, return_index=True)
            kept = np.unique(np.searchsorted(seen, grid))
            grid, new = seen[kept], table.iloc[first[kept]][[self.time, *followers]]
            new = pd.concat([new, pd.DataFrame(held, new.index)], axis=1)
        means = self.fit.expert_means(
            new.assign(**made), self.level, self.kind, scale=self.scale, latent=self._latent
        )
        inside = [((grid >= own[:, :1]) & (grid <= own[:, 1:])).any(0) for own in spans]
        return means.set_axis(grid).where(np.tile(np.column_stack(inside), 3))

    def _accepts(self, new: pd.DataFrame) -> bool:
        try:
            population_rows(solution_of(self.fit), new, self._latent)
        except DataError:
            return False
        return True

    @property
    def _covariates(self) -> list[str]:
        """The columns that the means read, other than time."""
        solution = self._solution
        traced = not solution.problem.spec.has_closed_form
        parts = tuple(part for part in PARTS if traced or part != "gate")
        factors = factors_of(solution.encoder.formulas, parts)
        names = [name for factor in factors for name in factor.columns]
        names += [] if self._latent else solution.encoder.outcome.bound_columns
        return [name for name in dict.fromkeys(names) if name != self.time]

    def _held(self) -> dict[str, object]:
        """The value of each covariate that does not follow time."""
        design, at = self._solution.design, {} if self.at is None else self.at
        if not isinstance(at, Mapping):
            raise DataError(f"at= must map columns to values, as in {{'age': 50}}, not {at!r}.")
        for name, value in at.items():
            if name == self.time or name not in design.table:
                others = [str(column) for column in design.table if column != self.time]
                hint = suggestion(str(name), others) or f" Choose from {listing(others, 30)}."
                raise DataError(f"at= names {name!r}, which is no covariate to hold fixed.{hint}")
            if not pd.api.types.is_scalar(value) or pd.isna(value):
                raise DataError(f"at= needs one value for {name!r}, not {value!r}. See also by=.")
        t, held = time_values(self._solution, self.time), {}
        for name in self._covariates:
            if name in at:
                held[name] = at[name]
            elif not follows(design.table[name], t):
                held[name] = typical(self._solution, design.table[name])
        return held

    def _made(self, held: dict[str, object], by: str | None = None) -> dict[str, Recipe]:
        """The `held` covariates that are products of others after all."""
        moving = [self.time, *(name for name in self._covariates if name not in held)]
        return products(
            self._solution.design.table, moving, list(held), [*(self.at or ()), by or ""]
        )

    def _stated(
        self, held: dict[str, object], made: dict[str, Recipe], by: str | None = None
    ) -> str:
        followers = [name for name in self._covariates if name not in held and name != by]
        values = [f"{name} = {_short(v)}" for name, v in held.items() if name not in (by, *made)]
        parts = [f"at {', '.join(values)}"] * bool(values)
        parts += [f"{', '.join(followers)} varying with {self.time}"] * bool(followers)
        parts += [f"{', '.join(made)} computed from the others"] * bool(made)
        if self._solution.encoder.outcome.bounded_by == "limits":
            parts.append(f"{'before' if self.latent else 'after'} censoring")
        return "; ".join(parts)

    def _panels(self, by: str | None) -> list[_Facet]:
        solution = self._solution
        if by is None:
            return [_Facet("", np.arange(len(solution.design.y)), {})]
        column = column_in(solution.design.table, by)
        if by == self.time or by in (self.at or ()):
            raise DataError(f"by={by!r} is also the time or in at=. Give it in one place only.")
        if column.dtype.kind in "iuf" and column.nunique() > _MOST_NUMBERS:
            cuts = [_quantile(_counts(solution, column), share) for share in (1 / 3, 2 / 3)]
            third, panels = np.searchsorted(cuts, column.to_numpy()), []
            for rows in (np.flatnonzero(third == each) for each in np.unique(third)):
                own, value = column.iloc[rows], typical(solution, column, rows)
                span = f"rows from {_short(own.min())} to {_short(own.max())}"
                panels.append(_Facet(f"{by} = {_short(value)}\n{span}", rows, {by: value}))
            return panels
        codes, levels = pd.factorize(column, sort=True)
        if len(levels) > _MOST_PANELS:
            raise DataError(
                f"by={by!r} has {len(levels)} values, and the limit is {_MOST_PANELS} panels. "
                "Draw one value at a time with at=."
            )
        return [
            _Facet(
                textwrap.fill(f"{by} = {_short(value)}", _PANEL_LINE),
                np.flatnonzero(codes == code),
                {by: value},
            )
            for code, value in enumerate(levels)
        ]


def typical(solution: Solution, column: pd.Series, rows: np.ndarray | None = None) -> object:
    """A median or mode of a training column. It occurs, so that it is valid under C() too."""
    counts = _counts(solution, column, rows)
    return _quantile(counts, 0.5) if column.dtype.kind in "iuf" else counts.idxmax()


def _counts(solution: Solution, column: pd.Series, rows: np.ndarray | None = None) -> pd.Series:
    """The weight of each value, in order: by row, or by subject if it is constant within each."""
    design, codes = solution.design, pd.factorize(column)[0]
    first, rows = first_rows(design), np.arange(len(codes)) if rows is None else rows
    if (codes == codes[first][design.subject]).all():
        rows = np.intersect1d(rows, first)
    values = column.iloc[rows].reset_index(drop=True)
    return pd.Series(solution.row_weights[rows]).groupby(values, observed=True).sum()


def _quantile(counts: pd.Series, share: float) -> Any:
    return counts.index[np.searchsorted(counts.cumsum(), share * counts.sum())]


def _spans(t: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The stretches of time in which an expert has rows, as starts and ends [n, 2]."""
    times, seen = np.unique(t), np.unique(t[own])
    if not len(seen):
        return np.zeros((0, 2))
    skips = np.diff(np.searchsorted(times, seen)) > 1
    breaks = np.flatnonzero(skips & (np.diff(seen) > _GAP * np.ptp(times)))
    return np.column_stack([seen[np.append(0, breaks + 1)], seen[np.append(breaks, -1)]])


def _shares(solution: Solution, rows: np.ndarray) -> list[str]:
    """Each expert's name, with the share of these rows or their subjects that it is assigned."""
    gamma, unit = solution.responsibilities, "rows"
    if solution.problem.spec.label_process.by_subject:
        first = np.unique(solution.design.subject[rows], return_index=True)[1]
        rows, unit = rows[first], "subjects"
    sizes = np.bincount(gamma[rows].argmax(1), solution.row_weights[rows], gamma.shape[1])
    return [f"expert {k} ({share:.1%} of {unit})" for k, share in enumerate(sizes / sizes.sum())]


def rows_to_show(solution: Solution, t: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, str]:
    """The rows of some subjects of every expert, series by series; and a note if not of all."""
    subject, gamma = solution.design.subject[rows], solution.responsibilities[rows]
    subjects, part = np.unique(subject), ""
    if len(subjects) > MOST_SUBJECTS:
        main = np.argmax([np.bincount(subject, column)[subjects] for column in gamma.T], axis=0)
        shown = []
        for own in (subjects[main == k] for k in np.unique(main)):
            wanted = max(round(MOST_SUBJECTS * len(own) / len(subjects)), _FEWEST_SHOWN)
            shown.append(own[np.linspace(0, len(own) - 1, min(wanted, len(own))).astype(int)])
        rows = rows[np.isin(subject, np.concatenate(shown))]
        part = f" ({sum(map(len, shown))} of {len(subjects)} subjects)"
    return rows[np.lexsort((t[rows], solution.design.subject[rows]))], part


def joined(solution: Solution, rows: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    """The columns at `rows`, with NaN between subjects, so that one line draws every series."""
    breaks = np.flatnonzero(np.diff(solution.design.subject[rows])) + 1
    return [np.insert(column[rows], breaks, np.nan) for column in columns]


def _series(ax: Axes, solution: Solution, t: np.ndarray, y: np.ndarray, rows: np.ndarray) -> str:
    rows, part = rows_to_show(solution, t, rows)
    subject, expert = solution.design.subject[rows], solution.responsibilities[rows].argmax(1)
    whole = solution.problem.spec.label_process.by_subject
    single = np.bincount(subject)[subject] == 1
    if not whole:
        ax.plot(*joined(solution, rows, t, y), color="0.88", linewidth=0.4, zorder=1)
    alpha = 0.3 if len(rows) > _FEW_ROWS else 0.55
    for k in np.unique(expert).tolist():
        style: Options = {"color": colour(k), "alpha": alpha, "zorder": 2}
        if whole:
            ax.plot(*joined(solution, rows[expert == k], t, y), linewidth=0.5, **style)
        dots = rows[(expert == k) & (single | (not whole))]
        ax.scatter(t[dots], y[dots], s=7, linewidths=0, **style)
    return part.replace(" (", " (series of ")


def heading(ax: Axes, title: str, notes: str) -> Axes:
    """A title, with notes beneath it."""
    lines = [title, *textwrap.wrap(notes, _LINE)]
    ax.set_title(literal("\n".join(lines)), fontsize="medium")
    return ax


def _short(value: object) -> str:
    if isinstance(value, float | np.floating):
        large = abs(float(value)) >= 100  # four figures would make the year 2019.5 into 2020
        return np.format_float_positional(value, 2 if large else 4, fractional=large, trim="-")
    return str(value)
