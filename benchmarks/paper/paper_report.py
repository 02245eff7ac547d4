"""The tables and figures of the simulation studies."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.common import markdown

MODELS = ["LMM", "MoE", "ReMoE", "MEMoE"]
COLOURS = dict(zip(MODELS, ["#999999", "#E69F00", "#009E73", "#0072B2"], strict=True))
CASES = ["Case 1", "Case 2", "Case 3"]


def with_error(values, digits: int) -> str:
    """A mean, with its Monte Carlo standard error in units of the last digit."""
    values = pd.Series(values)
    return f"{values.mean():.{digits}f} ({values.sem() * 10**digits:.0f})"


def accuracy(errors: np.ndarray) -> str:
    """Mean absolute bias / mean squared error, for errors [replicates, coefficients]."""
    squares = (errors**2).mean(1)
    digits = 5 if squares.mean() < 0.01 else 3
    return f"{np.abs(errors.mean(0)).mean():.3f} / {with_error(squares, digits)}"


def coefficient_table(results: pd.DataFrame) -> pd.Series:
    cells = {}
    for (design, tau, model), runs in results.groupby(["design", "tau", "model"], sort=False):
        for k, errors in enumerate(np.array(list(runs["beta_error"])).swapaxes(0, 1), 1):
            cells[design, f"β{k}", model, tau] = accuracy(errors)
        if design == "Example 1" and model != "LMM":
            cells[design, "α2 − α1", model, tau] = accuracy(
                np.array(list(runs["alpha_error"]))[:, 0]
            )
    return pd.Series(cells).rename_axis(["design", "parameter", "model", "τ"])


def coverage_table(results: pd.DataFrame) -> pd.DataFrame:
    groups = results.dropna(subset="coverage_new").groupby(["design", "tau"])
    digits = {
        "coverage_new": 4,
        "length_new": 3,
        "coverage_known": 4,
        "length_known": 3,
        "coverage_grid": 4,
    }
    cells = {
        name: groups[name].agg(lambda v, d=d: with_error(v, d) if v.notna().any() else "")
        for name, d in digits.items()
    }
    return pd.DataFrame(cells)


def plot_errors(results: pd.DataFrame, path: Path) -> None:
    designs = list(results["design"].unique())
    figure, axes = plt.subplots(
        2, 5, figsize=(15, 6), layout="constrained", width_ratios=[1, 3, 3, 3, 3]
    )
    for row, (column, label) in enumerate(
        [("pmse_known", "known subjects"), ("pmse_new", "new subjects")]
    ):
        axes[row, 0].set_ylabel(f"prediction MSE, {label}")
        for ax, design in zip(axes[row], designs, strict=True):
            runs = results[results["design"] == design]
            taus = sorted(runs["tau"].unique())
            for shift, model in enumerate(MODELS):
                groups = [
                    runs[column][(runs["tau"] == tau) & (runs["model"] == model)] for tau in taus
                ]
                style = {"color": COLOURS[model]}
                lines = dict.fromkeys(
                    ["boxprops", "whiskerprops", "capprops", "medianprops"], style
                )
                places = np.arange(len(taus)) + 0.2 * (shift - 1.5)
                ax.boxplot(
                    groups,
                    positions=places,
                    widths=0.16,
                    showfliers=False,
                    manage_ticks=False,
                    **lines,
                )
            ax.set(title=design, xlabel="τ", yscale="log")
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter("")
            ax.yaxis.set_major_locator(plt.LogLocator(subs=(1, 2, 5)))
            ax.set_xticks(range(len(taus)), [f"{tau:g}" for tau in taus])
    handles = [
        plt.Line2D([], [], color=COLOURS[model], linewidth=3, label=model) for model in MODELS
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def plot_coverage(results: pd.DataFrame, path: Path) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained", sharey=True)
    for ax, design in zip(axes, CASES, strict=True):
        groups = results[(results["design"] == design) & (results["model"] == "MEMoE")].groupby(
            "tau"
        )
        for shift, kind in enumerate(["new", "known"]):
            values = groups[f"coverage_{kind}"]
            places = np.arange(groups.ngroups) + 0.15 * (shift - 0.5)
            ax.errorbar(places, values.mean(), 2 * values.sem(), fmt="o", label=f"{kind} subjects")
        ax.axhline(0.95, color="0.6", linewidth=0.8)
        ax.set(title=design, xlabel="τ", ylim=(0.935, 0.965))
        ax.set_xticks(range(groups.ngroups), [f"{tau:g}" for tau in groups.groups])
    axes[0].set_ylabel("coverage of 95% sets (± 2 errors)")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)


def report(results: pd.DataFrame, folder: Path) -> None:
    """Every fit that returned is scored, converged or not."""
    raised, fitted = (results["error"] != "").sum(), results[results["error"] == ""]
    unconverged = fitted[fitted["converged"].ne(True)].groupby(["design", "model"]).size()
    compared = fitted[fitted["tau"] != 0.25]
    cells = coefficient_table(compared)
    by_tau = cells.drop("Example 1", level="design").unstack()
    text = "\n\n".join(
        [
            f"{len(fitted)} fits. Replicates that raised an error: {raised}. Not converged: "
            f"{unconverged.to_dict() or 0}.",
            markdown(cells["Example 1"].droplevel("τ").unstack()[MODELS[1:]]),
            markdown(
                by_tau.reindex(cells.index.droplevel("τ").unique())
                .dropna()
                .sort_index(level=[0, 1], sort_remaining=False)
            ),
            markdown(coverage_table(fitted)),
            markdown(
                compared[compared["tau"] == 1]
                .groupby(["design", "model"])[["pmse_known", "pmse_new"]]
                .agg(with_error, 2)
            ),
        ]
    )
    (folder / "paper_study.md").write_text(text + "\n", "utf-8")
    plot_errors(compared, folder / "prediction_error.png")
    plot_coverage(fitted, folder / "coverage.png")
    print(text)
