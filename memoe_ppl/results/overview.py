"""How a `Fit` prints."""

import html

import pandas as pd

from memoe_ppl.estimation.diagnosis.local_optimum import agreement
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.fitting.warm_start import is_warm
from memoe_ppl.inference.integration import rules
from memoe_ppl.results.methods.fit_results import FitResults
from memoe_ppl.results.tables.summary import as_plain_html


def heading(fit: FitResults, solution: Solution) -> list[str]:
    """The model, the data, and how the fit went."""
    estimate, spec = solution.estimate, solution.problem.spec
    state = "converged" if fit.converged else estimate.status.upper()
    family = (
        spec.family
        if spec.program is None
        else f"custom program, {solution.problem.density.distribution}"
    )
    copies = f" ({solution.n_subjects:.6g} by weight)" * bool((solution.design.weights != 1).any())
    lines = [
        f"{type(fit.model).__name__}: {fit.model.formula}",
        f"{spec.n_experts} expert{'s' * (spec.n_experts > 1)} ({family}), "
        f"{fit.n_rows} rows, {fit.n_subjects} subjects{copies}, {fit.n_parameters} parameters",
        f"Log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}",
        f"Method {fit.method}: {state}; best optimum reached by {agreement(estimate.starts)}",
    ]
    if is_warm(estimate):
        lines[-1] = f"Method {fit.method}: {state}; optimised from an earlier fit, with no search"
    if estimate.search_rows < fit.n_rows:
        lines[-1] += f" (compared on {estimate.search_rows} rows)"
    if estimate.error:
        method = rules.describe(solution.problem.density.n_random)
        lines.append(f"Integration: {method}, estimated error {estimate.error:.1g}")
    return lines


def by_expert(fit: FitResults, solution: Solution) -> pd.DataFrame:
    """The experts side by side."""
    params = fit.params
    shares = solution.row_weights @ solution.responsibilities / solution.row_weights.sum()
    parts = [params["beta"].to_pandas().T] if "beta" in params else []
    own = {f"({name})": v.to_numpy() for name, v in params.items() if v.dims == ("expert",)}
    if solution.problem.layout.roots_by_expert:
        for place, term in enumerate(solution.encoder.random_terms):
            own[f"(sd_u: {term})"] = params["cov_u"].to_numpy()[:, place, place] ** 0.5
    table = pd.concat([*parts, pd.DataFrame(own | {"(share of rows)": shares}).T])
    return table.rename(columns="expert {}".format).rename_axis(index=None, columns=None)


def as_text(fit: FitResults, solution: Solution) -> str:
    table = by_expert(fit, solution).to_string(float_format="{:.4g}".format)
    return "\n".join([*heading(fit, solution), "", table, "", *fit.notes]).rstrip()


def as_html(fit: FitResults, solution: Solution) -> str:
    title, *rest = map(html.escape, heading(fit, solution))
    table = by_expert(fit, solution).to_html(float_format="{:.4g}".format, border=0)
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in fit.notes)
    return as_plain_html(f"<p><b>{title}</b><br>{'<br>'.join(rest)}</p>{table}{notes}")
