"""Plots. Each draws on the axes given, or on new ones, and returns them."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from memoe_ppl.design import as_table, check_level, match_ids
from memoe_ppl.design.formulas.formula import PARTS, factors_of
from memoe_ppl.design.limits import check_count
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.prediction.predictive.scales import transform_for
from memoe_ppl.results.classes.classification import column_in, numbers_in
from memoe_ppl.results.methods.fit_results import FitResults
from memoe_ppl.results.plots.caterpillar import caterpillar
from memoe_ppl.results.plots.diagnostic_plots import DiagnosticPlots
from memoe_ppl.results.plots.drawing import colour, labelled, legend, literal, new_axes
from memoe_ppl.results.plots.handmade import follows, products
from memoe_ppl.results.plots.mean_curves import Curves, heading, joined, rows_to_show, typical
from memoe_ppl.untyped import Options, TableLike

_BAND, _HIT, _MISS = "#9ecae1", "#08306b", "#d94801"
_TICK_LINE = 16  # characters; longer names of levels would run into one another
_MOST_LEVELS = 10  # a numeric column with more values is drawn as a curve


@dataclass(frozen=True, repr=False)
class Plots(DiagnosticPlots):
    """A fit's plots; reach them as ``fit.plot``."""

    fit: FitResults
    _solution: Solution

    def means(
        self,
        time: str,
        level: float = 0.95,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        at: Mapping[str, object] | None = None,
        by: str | None = None,
        kind: str | None = None,
        scale: str = "formula",
        latent: bool = False,
        observed: bool = True,
    ) -> Axes | np.ndarray:
        """Each expert's population mean along the column `time`, with its band, over the series.

        A curve is drawn only where its expert is the likeliest for some rows, and dotted where it
        has no valid interval. The legend gives the share assigned to each expert.

        Parameters
        ----------
        at
            Values for other covariates, such as ``{"age": 50}``. The rest stand at their median or
            mode, which the title states. A column that is a function of `time` follows it, and a
            product of other columns follows those.
        by
            A column with a panel for each value; one of more than 6 numbers is cut into thirds.
            `ax` then takes as many axes, and an array of them is returned.
        level, kind, scale, latent
            As for `Fit.expert_means`. A binomial response is always drawn as a proportion.
        observed
            False leaves out the series. Of more than 400 subjects, about 400 are drawn.
        """
        curves = Curves(self.fit, time, at, check_level(level), kind, scale, latent)
        return curves.plot(by, observed, ax)

    def trajectories(self, time: str, ax: Axes | None = None, *, means: bool = False) -> Axes:
        """Each subject's responses over the column `time`, coloured by likeliest expert.

        Of more than 400 subjects, about 400 from all experts are drawn, and the title says so.
        ``means=True`` adds the curves of `means`.
        """
        solution, curves = self._solution, Curves(self.fit, time)
        y, response = curves.observed() if means else (solution.design.y, self._response)
        t, expert = self._numbers(solution.design.table, time), solution.responsibilities.argmax(1)
        (rows, part), ax = rows_to_show(solution, t, np.arange(len(y))), new_axes(ax)
        whole = solution.problem.spec.label_process.by_subject
        if not whole:
            ax.plot(*joined(solution, rows, t, y), color="0.8", linewidth=0.5, zorder=1)
        for k in range(self.fit.model.n_experts):
            own = rows[expert[rows] == k]
            if whole:
                ax.plot(*joined(solution, own, t, y), c=colour(k), alpha=0.35, lw=0.5, zorder=1)
            ax.scatter(t[own], y[own], s=9, color=colour(k), linewidths=0, label=f"expert {k}")
        labelled(ax, time, response, title := f"Rows by likeliest expert{part}")
        if means:
            heading(ax, title, curves.overlay(ax))
        return legend(ax)

    def forecast(
        self,
        new: TableLike,
        time: str,
        history: TableLike = None,
        level: float = 0.95,
        ax: Axes | None = None,
        *,
        history_includes_training: bool | None = None,
        scale: str = "formula",
        calibration: object = None,
    ) -> Axes:
        """One subject's seen rows, and its predictions and sets at the rows of `new`.

        The options are as for `Fit.prediction_sets`.
        """
        solution, new = self._solution, as_table(new)
        design = solution.encoder.encode(new, response="optional")
        if len(design.subject_ids.unique()) != 1:
            column = solution.encoder.formulas.subject_column
            raise DataError(
                f"A forecast is for one subject: give rows with one value of {column!r}."
            )
        t, ax = self._numbers(new, time), new_axes(ax)
        options = {"history": history, "history_includes_training": history_includes_training}
        sets = self.fit.prediction_sets(new, level, scale=scale, calibration=calibration, **options)
        kind = "calibrated" if sets.calibrated.all() else "prediction"
        pieces, label = sets.intervals, f"{100 * level:g}% {kind} set"
        order, mean = np.argsort(t), self.fit.predict(new, scale=scale, **options).to_numpy()
        ax.plot(t[order], mean[order], color=_HIT, marker="_", label="prediction")
        sources = [solution.design] if solution.encoder.formulas.subject_column else []
        sources += [] if history is None else [solution.encoder.encode(history, response="require")]
        seen = [np.zeros((2, 0))]
        for source in sources:
            own = source.subject == match_ids(source.subject_ids, design.subject_ids[:1])[0]
            seen.append(
                np.array([self._numbers(source.table, time)[own], self._on(scale, source.y[own])])
            )
        if np.hstack(seen).size:
            ax.scatter(*np.hstack(seen), color="black", zorder=3, label="seen")
        if not np.isnan(design.y).all():
            ax.scatter(
                t[design.rows],
                self._on(scale, design.y),
                c="white",
                edgecolors="black",
                zorder=3,
                label="outcome",
            )
        _draw_sets(ax, t[pieces["row"]], pieces[["lower", "upper"]].to_numpy(), 6, label)
        name = design.subject_ids[0]
        title = "A new subject" if pd.isna(name) else f"Subject {name}"
        return legend(labelled(ax, time, self._name(scale), title))

    def prediction_sets(
        self, new: TableLike, n: int = 100, ax: Axes | None = None, **options: Any
    ) -> Axes:
        """The sets of up to `n` observed rows, with hits and misses. The title counts all rows.

        `options` go to `Fit.prediction_sets`.
        """
        sets, y = self.fit.prediction_sets(new, **options), self._observed(new)
        inside, pieces = sets.contains(y, scale="formula"), sets.intervals
        y = self._on(sets.scale, y)
        rows = np.flatnonzero(inside.notna())
        centre = ((pieces["lower"] + pieces["upper"]) / 2).groupby(pieces["row"].to_numpy()).mean()
        rows = rows[np.argsort(centre[rows].to_numpy(), kind="stable")]
        rows = rows[
            np.unique(np.linspace(0, len(rows) - 1, check_count("n", n)).round().astype(int))
        ]
        place, ax = pd.Series(np.arange(len(rows)), rows), new_axes(ax, (9, 4.2))
        pieces, pad = pieces[pieces["row"].isin(rows)], 0.2 * sets.discrete
        hit = inside.iloc[rows].to_numpy(bool)
        ax.scatter(place[hit], y[rows[hit]], s=12, color=_HIT, zorder=3, label="hit")
        ax.scatter(
            place[~hit], y[rows[~hit]], s=30, color=_MISS, marker="x", zorder=3, label="miss"
        )
        ends = pieces[["lower", "upper"]].to_numpy() + np.array([-pad, pad])
        _draw_sets(ax, place[pieces["row"]].to_numpy(), ends, 3, "prediction set")
        title = (
            f"{100 * sets.level:g}% sets hold {100 * inside.mean():.1f}% of {inside.count()} rows"
        )
        return legend(
            labelled(
                ax, f"{len(rows)} rows, by the centre of their sets", self._name(sets.scale), title
            )
        )

    def gate(
        self,
        covariate: str,
        level: float = 0.95,
        ax: Axes | None = None,
        *,
        kind: str | None = None,
    ) -> Axes:
        """Each expert's probability along a column, the others at their median or mode.

        One that is made from it follows it. A dotted line or an open marker has no valid interval.
        """
        table, ax = self._solution.design.table.reset_index(drop=True), new_axes(ax)
        column = self._column(table, covariate)
        smooth = column.dtype.kind in "iuf" and column.nunique() > _MOST_LEVELS
        grid = (
            np.linspace(column.min(), column.max(), 150)
            if smooth
            else column.drop_duplicates().sort_values()
        )
        grid, new = self._along(table, covariate, grid)
        found = self.fit.gate_probabilities(new, level, kind)
        for k in found["estimate"]:
            estimate, lower, upper = (found[part][k] for part in ("estimate", "lower", "upper"))
            style: Options = {"color": colour(k), "label": f"expert {k}"}
            valid = lower.notna()
            if smooth:
                ax.fill_between(grid, lower, upper, color=colour(k), alpha=0.18, linewidth=0)
                ax.plot(grid, estimate.where(valid), **style)
                if not valid.all():
                    ax.plot(grid, estimate, ":", color=colour(k))
            else:
                ax.vlines(np.arange(len(grid)) + 0.06 * k, lower, upper, colour(k))
                ax.plot(np.arange(len(grid)) + 0.06 * k, estimate.where(valid), "o", **style)
                if not valid.all():
                    hollow = estimate.mask(valid)
                    ax.plot(np.arange(len(grid)) + 0.06 * k, hollow, "o", c=colour(k), mfc="white")
                names = [literal(textwrap.fill(str(value), _TICK_LINE)) for value in grid]
                ax.set_xticks(range(len(grid)), names)
        if found["lower"].isna().any(axis=None):
            ax.plot([], [], ":" if smooth else "o", c="0.4", mfc="white", label="no valid interval")
        ax.set_ylim(-0.02, 1.02)
        return legend(
            labelled(ax, covariate, "probability", f"The gate, with {100 * level:g}% intervals")
        )

    def coefficients(
        self,
        terms: Iterable[str] | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
        *,
        kind: str | None = None,
    ) -> Axes:
        """Each expert's beta with its interval; an open marker has no valid interval."""
        if "beta" not in self.fit.params:
            raise DataError("This program has no parameter 'beta' to plot. See fit.summary().")
        known, k = self._solution.encoder.terms, self.fit.model.n_experts
        terms = list(known if terms is None else terms)
        for term in set(terms) - set(known):
            raise DataError(f"{term!r} is not a term of the model. Choose from {list(known)}.")
        summary, ax = (
            self.fit.summary(kind, level),
            new_axes(ax, (7, 1.6 + 0.13 * len(terms) * (k + 1))),
        )
        ax.axvline(0, color="0.7", linewidth=0.8)
        for expert in range(k):
            rows = summary.loc[[f"beta[{expert}, {term}]" for term in terms]]
            place = np.arange(len(terms)) + 0.7 * (expert - (k - 1) / 2) / k
            ax.hlines(place, rows["lower"], rows["upper"], colour(expert))
            faces = [colour(expert) if valid else "white" for valid in rows["std_error"].notna()]
            style: Options = {"facecolors": faces, "edgecolors": colour(expert), "zorder": 3}
            ax.scatter(rows["estimate"], place, s=20, label=f"expert {expert}", **style)
        ax.set_yticks(range(len(terms)), [literal(term) for term in terms])
        ax.set_ylim(len(terms) - 0.5, -0.5)
        return legend(
            labelled(
                ax, f"coefficient and {100 * level:g}% interval", "term", "Coefficients by expert"
            )
        )

    def subject_effects(
        self, term: str | None = None, level: float = 0.95, ax: Axes | Sequence[Axes] | None = None
    ) -> Axes | np.ndarray:
        """A caterpillar plot: the subjects in order of their effect, each with its interval.

        Each random term has a panel, unless `term` names one. With several, `ax` takes as many
        axes, and an array of them is returned.
        """
        return caterpillar(self.fit.subject_effects(level), term, level, ax)

    def calibration(self, new: TableLike = None, ax: Axes | None = None, **options: Any) -> Axes:
        """How often sets of each level hold the response; a calibrated model lies on the diagonal.

        Without `new` the training rows are predicted as new subjects, so that no row sees itself.
        `options` go to `Fit.prediction_sets`.
        """
        if new is None:
            new, options = self._solution.design.table, {"condition": False} | options
        levels, y = (
            np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]),
            self._observed(new),
        )
        held = [
            self.fit.prediction_sets(new, level, **options).contains(y, scale="formula").mean()
            for level in levels
        ]
        ax = new_axes(ax, (4.6, 4.4))
        ax.plot([0, 1], [0, 1], color="0.7", linewidth=0.8)
        ax.plot(levels, held, "o-", color=_HIT)
        return labelled(ax, "level of the sets", "share of responses held", "Calibration")

    def residuals(self, ax: Axes | None = None) -> Axes:
        """A histogram of the training responses less their conditional predictions."""
        design, ax = self._solution.design, new_axes(ax)
        ax.hist(design.y - self.fit.predict().to_numpy()[design.rows], bins=50, color=_BAND)
        return labelled(ax, f"residual of {self._response}", "rows", "Residuals")

    def _along(self, table: pd.DataFrame, name: str, grid: Any) -> tuple[Any, pd.DataFrame]:
        """Rows at the values `grid` of a column, with the others typical or made from it."""
        solution = self._solution
        formulas, traced = solution.encoder.formulas, not solution.problem.spec.has_closed_form
        factors = factors_of(formulas, PARTS if traced else ("gate",))
        others = [c for c in dict.fromkeys(c for f in factors for c in f.columns) if c != name]
        column, moving = table[name], [name]
        if column.dtype.kind in "iuf":
            moving += [other for other in others if follows(table[other], column.to_numpy(float))]
        new = pd.DataFrame({name: list(grid)})
        if len(moving) > 1:  # only values that occur give the others'
            seen, first = np.unique(column.to_numpy(), return_index=True)
            kept = np.unique(np.searchsorted(seen, grid))
            grid, new = seen[kept], table.iloc[first[kept]][moving].reset_index(drop=True)
        held = [other for other in others if other not in moving]
        bounds = [c for c in solution.encoder.outcome.bound_columns if c not in moving]
        new = new.assign(**{other: typical(solution, table[other]) for other in held + bounds})
        return grid, new.assign(**products(table, moving, held, ()))

    @property
    def _response(self) -> str:
        return self._solution.encoder.response_name

    def _name(self, scale: str) -> str:
        transform = transform_for(self._solution, scale)
        return self._response if transform is None else transform.column

    def _on(self, scale: str, y: np.ndarray) -> np.ndarray:
        transform = transform_for(self._solution, scale)
        return y if transform is None else transform.inverse(y)

    def _observed(self, new: TableLike) -> np.ndarray:
        design = self._solution.encoder.encode(new, response="optional")
        if np.isnan(design.y).all():
            raise DataError(f"This plot needs rows with the response {self._response!r}. Add it.")
        y = np.full(len(design.index), np.nan)
        y[design.rows] = design.y
        return y

    def _column(self, table: pd.DataFrame, name: str) -> pd.Series:
        return column_in(table, name)

    def _numbers(self, table: pd.DataFrame, name: str) -> np.ndarray:
        return numbers_in(table, name)


def _draw_sets(ax: Axes, x: np.ndarray, ends: np.ndarray, width: float, label: str) -> None:
    """After all else: a piece without an end runs to the edge of the axes, where it is marked."""
    finite = np.isfinite(ends)
    ax.update_datalim(np.column_stack([np.repeat(x, 2), ends.ravel()])[finite.ravel()])
    ax.autoscale_view()
    if not finite.all():
        limits = ax.set_ylim(ax.get_ylim())
        ends = np.clip(ends, min(limits), max(limits))
        for side, marker in enumerate("v^"):
            if (open_ := ~finite[:, side]).any():
                style: Options = {"marker": marker, "color": _BAND, "clip_on": False}
                ax.scatter(x[open_], ends[open_, side], label="set without end", **style)
    ax.vlines(x, ends[:, 0], ends[:, 1], _BAND, linewidth=width, label=label, zorder=1)


def choice_of_experts(table: pd.DataFrame, by: str, best: int, ax: Axes | None) -> Axes:
    ax, usable = new_axes(ax, (5, 3.6)), table["problem"] == ""
    ax.errorbar(table.index, table[by], table.get(f"{by}_se"), color=_HIT, marker="o")
    ax.scatter(
        [best], table[by][[best]], s=160, facecolors="none", edgecolors=_MISS, label="chosen"
    )
    if not usable.all():
        ax.scatter(
            table.index[~usable],
            table[by][~usable],
            s=90,
            color=_MISS,
            marker="x",
            zorder=3,
            label="unusable",
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    name = "held-out log score" if by == "log_score" else by.upper()
    return legend(labelled(ax, "number of experts", name, "Choice of the number of experts"))
