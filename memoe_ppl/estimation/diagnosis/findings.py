"""What is wrong with an estimate, in words, and which standard errors it rules out."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from memoe_ppl import errors
from memoe_ppl.estimation.diagnosis.corners import has_corners
from memoe_ppl.estimation.diagnosis.design_checks import LAGGED, check_design
from memoe_ppl.estimation.diagnosis.divergence import divergence
from memoe_ppl.estimation.diagnosis.family_checks import on_boundary, pile_up, rounded_limits
from memoe_ppl.estimation.diagnosis.local_optimum import doubt
from memoe_ppl.estimation.diagnosis.pairing import other_pairing
from memoe_ppl.estimation.diagnosis.separation import one_sided_directions, separating_directions
from memoe_ppl.estimation.fitting.estimate import FAR_BELOW, has_collapsed, spurious_experts
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.fitting.warm_start import changed_places
from memoe_ppl.estimation.setup.ignored import contradictions, unread_columns
from memoe_ppl.estimation.setup.large_counts import DOUBTFUL_TOTAL, large_counts
from memoe_ppl.estimation.setup.parameters import jacobians
from memoe_ppl.estimation.uncertainty.standard_errors import FEWEST_SUBJECTS, has_sandwich
from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.search.newton import CONVERGED_GAIN

_HANDFUL = 5.5  # subjects; an expert that rests on fewer may be no more than a few outliers
_NEGLIGIBLE_SHARE = 0.01  # of the rows
_MOSTLY_FIXED = 0.5  # of a direction's length; with less of it free, fixed values account for it
_ERROR_IN_ALL = 0.25  # of integration; it moves AIC by a half
_ERROR_A_SUBJECT = 3e-4  # a little above what the fine rule allows each
_FLAT_IN_SIGMA = 0.05  # information on log sigma; a single row has 2
_MOST_SUBJECTS = 0.75  # an expert that rests on this share of them is not a few outliers
_DRIVEN = 0.25  # of a variance; from here a separated direction decides the interval
_MOVED = 0.01  # of a slope's length; less along a flat direction is the error of finding it
_NO_DEVIATION = 1e-3  # of the noise; no data could tell such a random effect from none


@dataclass(frozen=True, eq=False)
class Finding:
    category: type[errors.MEMoEWarning]
    message: str
    note: str = ""  # shown in the summary beside each parameter that loses its standard error
    experts: tuple[int, ...] = ()  # all of whose parameters lose it
    entries: dict[str, np.ndarray] = field(default_factory=dict)  # masks of others that do
    # marks the quantities, given their derivatives [..., P], that lose it
    rules_out: Callable[[np.ndarray], np.ndarray] | None = None
    without_ids: str = ""  # where the message names subjects, its wording for a public page

    def __str__(self) -> str:
        return f"{self.category.__name__}: {self.message}"


def diagnose(solution: Solution) -> list[Finding]:
    spec, encoder = solution.problem.spec, solution.encoder
    found = [Finding(*each) for each in check_design(spec, encoder, solution.design)]
    lagged = any(LAGGED in finding.message for finding in found)
    checks: list[Callable[[Solution], Iterator[Finding]]] = [_ignored, _family, _search]
    checks += [_integration, _corners, _experts, functools.partial(_covariance, lagged=lagged)]
    for check in *checks, _separation, _one_sided, _information, _subjects:
        found += check(solution)
    sound = solution.estimate.status == "converged" and not any(f.experts for f in found)
    if sound and (message := other_pairing(solution)):
        found.append(Finding(errors.DesignWarning, message))
    return found


def _ignored(solution: Solution) -> Iterator[Finding]:
    """Only a saved fit can hold a contradiction, as `fit` refuses them."""
    model = solution.problem.spec, solution.encoder, solution.problem.density
    for message in contradictions(*model):
        yield Finding(errors.IgnoredSettingWarning, f"In this saved fit, {message}")
    for message in unread_columns(*model):
        yield Finding(errors.IgnoredSettingWarning, message)


def _family(solution: Solution) -> Iterator[Finding]:
    if message := rounded_limits(solution) or pile_up(solution):
        yield Finding(errors.FamilyWarning, message)
    if message := large_counts(
        solution.problem.density, solution.encoder, solution.design, DOUBTFUL_TOTAL
    ):
        yield Finding(errors.FamilyWarning, message)
    if boundary := on_boundary(solution):
        name, message = boundary
        yield Finding(
            errors.FamilyWarning, message, "on the boundary", entries={name: np.array(True)}
        )


def _search(solution: Solution) -> Iterator[Finding]:
    estimate = solution.estimate
    if estimate.status == "not converged":
        yield Finding(
            errors.ConvergenceWarning,
            f"The fit did not converge in {estimate.steps} steps; a Newton step would still gain "
            f"{estimate.gain:.2g} in log-likelihood. Do not report it; it has no errors or tests. "
            "Try the default method, another seed, more starts or a simpler model.",
            "not converged",
            rules_out=_everything,
        )
    if changed_places(estimate):
        yield Finding(
            errors.LocalOptimumWarning,
            "The experts have changed places since the fit given as start=, so fixed= holds its "
            "values in other classes than those it named there. A likelihood ratio against that "
            "fit does not test those values. Use that fit's test() for them.",
        )
    if message := doubt(solution):
        yield Finding(errors.LocalOptimumWarning, message)


def _everything(slope: np.ndarray) -> np.ndarray:
    """Away from a maximum, the curvature says nothing of any estimate's error."""
    return np.ones(slope.shape[:-1], bool)


def _integration(solution: Solution) -> Iterator[Finding]:
    error = solution.estimate.error
    if error > max(_ERROR_IN_ALL, _ERROR_A_SUBJECT * solution.n_subjects):
        yield Finding(
            errors.IntegrationWarning,
            f"The log-likelihood may be off by {error:.2g}, with "
            f"{rules.describe(solution.problem.density.n_random)}. Do not rank models that are "
            "closer than that; fewer random terms allow a finer rule.",
        )


def _corners(solution: Solution) -> Iterator[Finding]:
    if has_corners(solution):
        yield Finding(
            errors.ApproximationWarning,
            "The program's density has a corner or a jump in u, as maximum, abs, where and the "
            "Laplace distribution make. Its derivatives miss the curvature there, so the fit has "
            "no errors or tests, and its sets and LOO are rough. Round the corner off, as "
            "w * jax.nn.softplus(x / w) does for maximum(x, 0), or use fit.nuts().",
            "corner in u",
            rules_out=_everything,
        )


def _experts(solution: Solution) -> Iterator[Finding]:
    layout, theta = solution.problem.layout, solution.theta
    rows = solution.design.headcounts[solution.design.subject] @ solution.responsibilities
    log_sigma = layout.unpack(theta).log_sigma
    collapsed = spurious_experts(layout, theta, rows)
    if layout.scales:
        # A variance on its way to 0 leaves the likelihood flat in its logarithm.
        flat = np.diag(solution.estimate.information)[layout.index.log_sigma] < _FLAT_IN_SIGMA
        if solution.estimate.status == "not converged":  # or too sharp for the quadrature
            flat |= log_sigma < log_sigma.max() + np.log(FAR_BELOW)
        collapsed |= flat & (log_sigma < np.log(FAR_BELOW)) & (rows > layout.own + 1)
    if has_collapsed(layout, theta):
        collapsed |= log_sigma < log_sigma.min() + 1
    empty = (rows < layout.own + 1) & ~collapsed & (layout.n_experts > 1)
    ties = (
        "If all its rows are censored, nothing measures its noise. Try"
        if solution.problem.density.censored
        else "Look for tied responses: a floor or a ceiling needs censor=, and a rating "
        "family='ordinal'. Otherwise try"
    )
    for k in np.flatnonzero(collapsed).tolist():
        yield Finding(
            errors.CollapsedVarianceWarning,
            f"Expert {k} fits its {rows[k]:.0f} rows almost exactly, so its sigma and the "
            f"likelihood mean nothing. {ties} shared_variance=True, fewer experts or fewer random "
            "terms.",
            "collapsed variance",
            (k,),
            rules_out=_everything if solution.estimate.status == "collapsed" else None,
        )
    for k in np.flatnonzero(empty).tolist():
        yield Finding(
            errors.EmptyExpertWarning,
            f"Expert {k} accounts for {rows[k]:.1f} rows, too few to estimate it. "
            "Use fewer experts.",
            "empty expert",
            (k,),
        )
    yield from _small_experts(solution, ~empty & ~collapsed)
    pairs = list(itertools.combinations(np.flatnonzero(~empty & ~collapsed).tolist(), 2))
    for (k, other), apart in zip(pairs, divergence(solution, pairs), strict=True):
        if (apart + _covariances_apart(solution, k, other)) / (1 / rows[k] + 1 / rows[other]) < 1:
            yield Finding(
                errors.DuplicateExpertWarning,
                f"Experts {k} and {other} make the same predictions, so the data cannot say "
                "which rows are whose. Use fewer experts.",
                "duplicate expert",
                (k, other),
            )


def _covariances_apart(solution: Solution, j: int, k: int) -> float:
    """What two experts' own Sigmas add to their `divergence`, for a subject of average length."""
    layout = solution.problem.layout
    if not layout.roots_by_expert:
        return 0.0
    blocks, length = layout.unpack(solution.theta), solution.row_weights.sum() / solution.n_subjects
    noise = np.exp(2 * blocks.log_sigma[[j, k]]).mean() if layout.scales else 1.0
    seen = blocks.root @ blocks.root.mT + noise / length * np.eye(layout.n_random)
    ratios = np.abs(np.linalg.eigvals(np.linalg.lstsq(seen[j], seen[k])[0]))
    return 0.5 * float(np.sum(np.log(np.maximum(ratios, TINY)) ** 2)) / length


def _small_experts(solution: Solution, sound: np.ndarray) -> Iterator[Finding]:
    design, gamma = solution.design, solution.responsibilities
    if gamma.shape[1] == 1:
        return
    shares = np.average(gamma, axis=0, weights=solution.row_weights)
    for k in np.flatnonzero(sound).tolist():
        rows, surest = np.bincount(design.subject, gamma[:, k]), np.zeros(len(design.weights))
        np.maximum.at(surest, design.subject, gamma[:, k])
        # Subjects count by their chance of a row, and for less if a few hold most of the rows.
        copies = design.headcounts
        count = min(copies @ surest, (copies @ rows) ** 2 / (copies @ rows**2))
        if count < min(_HANDFUL, _MOST_SUBJECTS * copies.sum()) or shares[k] < _NEGLIGIBLE_SHARE:
            whole = max(round(count), 1)
            most = design.subject_ids[np.argsort(-rows, kind="stable")[:whole]].tolist()
            named, unnamed = (
                f"Expert {k} rests on about {whole} subject{'s' * (whole > 1)}"
                f"{f' ({who})' * bool(count < _HANDFUL)} and "
                f"{100 * shares[k]:.2g}% of the rows. It may describe a few outliers and not a "
                "kind of subject or row. Look at those rows, and compare with fewer experts."
                for who in (", ".join(map(repr, most)), "fit.notes names them")
            )
            yield Finding(errors.SmallExpertWarning, named, without_ids=unnamed)


def _covariance(solution: Solution, lagged: bool) -> Iterator[Finding]:
    layout, theta = solution.problem.layout, solution.theta
    if not layout.n_random:
        return
    q, roots = layout.n_random, layout.unpack(theta).root
    slopes = layout.root_slopes(theta).reshape(-1, q, q, len(theta))
    found: dict[tuple[str, str], np.ndarray] = {}
    for k, root in enumerate(roots.reshape(-1, q, q)):
        if boundary := _on_the_boundary(solution, root, slopes[k]):
            words, entries = boundary
            found.setdefault(words, np.zeros((len(slopes), q, q), bool))[k] = entries
    for (cause, remedy), entries in found.items():
        if layout.roots_by_expert:
            experts = np.flatnonzero(entries.any((1, 2))).tolist()
            cause += f" in expert{'s' * (len(experts) > 1)} {', '.join(map(str, experts))}"
            if len(experts) < layout.n_experts:
                remedy = "Compare with expert_covariance='shared', and with fewer experts."
        advice = f"The estimate is valid, but on the boundary it has no standard error. {remedy}"
        if lagged:
            advice = (
                "The lagged response has taken its place. Do not drop it; see the other warning."
            )
        yield Finding(
            errors.SingularCovarianceWarning,
            f"{cause}. {advice}",
            "on the boundary",
            entries={"cov_u": entries.reshape(roots.shape)},
        )


def _on_the_boundary(
    solution: Solution, root: np.ndarray, slopes: np.ndarray
) -> tuple[tuple[str, str], np.ndarray] | None:
    """For a singular root with derivative `slopes`: cause and remedy, and the entries concerned."""
    layout = solution.problem.layout
    log_sigma = layout.unpack(solution.theta).log_sigma
    tiny = _NO_DEVIATION * (min(1.0, np.exp(log_sigma.max())) if layout.scales else 1.0)
    left, sizes, right = np.linalg.svd(root)
    slope = np.einsum("a,b,abp->p", left[:, -1], right[-1], slopes)
    error = np.linalg.norm(slope @ solution.covariances.root)
    # Setting the smallest deviation to 0 costs (deviation / error)^2 / 8 in log-likelihood. Where
    # that is within the fit's tolerance, the two cannot be told apart.
    tiny = np.clip(error * np.sqrt(8 * CONVERGED_GAIN), tiny, 100 * tiny)
    if sizes[-1] > tiny:
        return None
    zero = np.abs(np.diag(root)) <= tiny
    entries = np.zeros(root.shape, bool)
    for block in np.unique(layout.correlated, axis=0):
        if np.linalg.svd(root[block][:, block], compute_uv=False)[-1] <= tiny:
            entries |= np.outer(block, block)
    if np.abs(root[entries]).max() > tiny:
        cause = "Sigma is singular: a variance is 0 or a correlation is 1 or -1"
        return (cause, "Drop a random term, or make them uncorrelated with ||."), entries
    terms = ", ".join(map(repr, np.array(solution.encoder.random_terms)[zero].tolist()))
    return (f"The random effect of {terms} has variance 0", "You can drop that term."), entries


def _separation(solution: Solution) -> Iterator[Finding]:
    directions = separating_directions(solution)
    if (plane := solution.problem.coordinates.plane) is not None:
        free = plane.along @ directions  # a gate that the user has made sharp is no finding
        kept = np.linalg.norm(free, axis=0) > _MOSTLY_FIXED * np.linalg.norm(directions, axis=0)
        directions = free[:, kept]
    if not directions.shape[1]:
        return
    bound = "only the prior" if solution.problem.spec.gate_prior_sd else "nothing"
    yield Finding(
        errors.SeparationWarning,
        "The gate separates experts completely, in all rows or in some (such as a rare level's), "
        f"so {bound} bounds the size of alpha. The boundary and the experts' own estimates are "
        "usable; the entries of alpha that the summary marks are not. For a softer gate, lower "
        "gate_prior_sd or give the gate fewer terms.",
        "separated",
        rules_out=functools.partial(_driven_by, directions, solution.covariances.root),
    )


def _one_sided(solution: Solution) -> Iterator[Finding]:
    if solution.estimate.status != "converged":
        return
    for k, directions in one_sided_directions(solution).items():
        yield Finding(
            errors.SeparationWarning,
            f"In some or all of its rows, expert {k} almost never leaves one end of the response's "
            "range, as a class that never has the event does. The data bound its coefficients on "
            "one side only, so those that the summary marks, and its means there, get no interval. "
            "The means themselves are usable. Hold the marked slopes at 0 with fixed=, or merge "
            "rare levels.",
            "separated",
            rules_out=functools.partial(_driven_by, directions, solution.covariances.root),
        )


def _driven_by(directions: np.ndarray, root: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Quantities that owe a quarter of their variance to `directions`, each one deviation long."""
    return ((slope @ directions) ** 2).sum(-1) > _DRIVEN * ((slope @ root) ** 2).sum(-1)


def _moved_by(flat: np.ndarray, units: np.ndarray, slope: np.ndarray) -> np.ndarray:
    return np.linalg.norm(slope @ flat, axis=-1) > _MOVED * np.linalg.norm(slope * units, axis=-1)


def _information(solution: Solution) -> Iterator[Finding]:
    flat = solution.covariances.flat
    if not flat.shape[1]:
        return
    undetermined = functools.partial(_moved_by, flat, solution.units)
    slopes = jacobians(solution.problem, solution.theta)
    names = [name for name, slope in slopes.items() if undetermined(slope).any()]
    discrete = solution.problem.density.discrete
    if names == ["df"] and solution.problem.spec.has_closed_form:
        advice = "It is at the end of its range; if it is large, use family='gaussian'."
    elif discrete and "beta" in names:
        yield Finding(
            errors.SeparationWarning,
            "Some terms predict the response perfectly, so their coefficients have no finite "
            "estimate. Merge or drop those terms, or use fewer experts.",
        )
        advice = "The summary marks the entries."
    else:
        advice = "The summary marks the entries. Use fewer experts, terms or random terms."
    if names:
        yield Finding(
            errors.SingularInformationWarning,
            f"The data do not determine all of {', '.join(names)}, so no standard error is "
            f"given there. {advice}",
            "not identified",
            rules_out=undetermined,
        )


def _subjects(solution: Solution) -> Iterator[Finding]:
    if not has_sandwich(solution):
        yield Finding(
            errors.FewSubjectsWarning,
            f"{solution.n_subjects:g} subjects are too few for sandwich standard errors of "
            f"{solution.n_parameters} parameters (it takes more subjects than parameters, and at "
            f"least {FEWEST_SUBJECTS}). The summary shows the model-based error wherever that is "
            "the larger, and marks it.",
        )
