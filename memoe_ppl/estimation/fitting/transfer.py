"""An earlier fit's parameters in another problem's coordinates.

Coefficients do not carry over by name: knots, reference levels and standardisation all depend on
the rows. What carries over is what they predict. So the new rows are written in the earlier fit's
columns, and the new parameters are those that come closest to its means, gate and covariance there.
Where the new model holds the earlier one, they match exactly.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax

from memoe_ppl.design import Design, Encoder
from memoe_ppl.errors import DataError, held_warnings
from memoe_ppl.estimation.fitting.relabel import extra_places
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import site_values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.program.sites import Site, places

_ROUNDING = 1e-9  # of a standardised number
_LEAST_WEIGHT = 1e-3  # of a row in each expert's regression, so that none is undetermined


def recodings(earlier: Solution, encoder: Encoder, design: Design) -> Iterator[Design]:
    """The rows of `design` in the earlier fit's columns and units, in each way that may be right.

    Nothing says whether a column of the same name is in the same units; the likelihood must tell.
    """
    if _same_responses(earlier.design.y, design.y):
        yield earlier.design
    elif encoder is earlier.encoder:
        yield design
    else:
        yield from _encoded(earlier, design)
        yield _matched(earlier, encoder, design)


def unit_change(problem: Problem, design: Design, recoded: Design) -> tuple[float, float]:
    """The shift and the factor that take the response of `recoded` to that of `design`."""
    if problem.density.support != "real":
        return 0.0, 1.0
    factor = float(np.nanstd(design.y) / np.nanstd(recoded.y))
    return float(np.nanmean(design.y) - factor * np.nanmean(recoded.y)), factor


def transfer(
    earlier: Solution, recoded: Design, problem: Problem, design: Design, parents: np.ndarray
) -> np.ndarray:
    """Theta for `problem`, whose expert k copies the earlier fit's expert ``parents[k]``.

    Copies of one expert share its gate probability. What the earlier fit lacks keeps its initial
    value, but for random effects, which get variance 0.
    """
    old, index = site_values(earlier.problem, earlier.theta), problem.layout.index
    _, scale, _, _, gate_map, _ = problem.coordinates.standardisation
    theta = np.append(problem.coordinates.start, 0.0)  # `index` sends fixed entries to the end
    weights = design.weights[design.subject]
    shift, factor = unit_change(problem, design, recoded)

    logits = np.zeros((len(design.y), earlier.problem.spec.n_experts))
    if "alpha" in old:
        logits = recoded.gate @ old["alpha"].T
    logits = (logits - np.log(np.bincount(parents)))[:, parents]
    shares = softmax(logits, axis=1)
    if problem.layout.gate:
        theta[index.alpha] = _regress(design.gate @ gate_map, logits - logits[:, :1], weights).T

    if problem.layout.scales and "sigma" in old:
        variances = (factor * old["sigma"][parents] / scale) ** 2
        if problem.layout.scales == 1:
            variances[:] = np.average(variances, weights=weights @ shares)
        theta[index.log_sigma] = np.log(variances) / 2

    # Without beta, u enters the mean in a way of the program's own, and in units of its own.
    linear = any(site.name == "beta" for site in problem.density.sites)
    if linear == ("beta" in old):
        means = np.zeros(logits.shape)
        if "kappa" in old:
            means += (recoded.z * (recoded.w @ old["kappa"].T)[recoded.subject]).sum(1)[:, None]
        if linear:
            means += recoded.x @ old["beta"][parents].T + recoded.offset[:, None]
            centre = design.offset + design.x @ problem.coordinates.standardisation.centre
            means = shift + factor * means - centre[:, None]
        by_expert = weights[:, None] * (shares + _LEAST_WEIGHT)
        theta[index.beta], theta[index.shared] = _means(problem, design, means / scale, by_expert)
        if problem.layout.n_random:
            effects = recoded.z @ old.get("scale_u", np.zeros((recoded.z.shape[1], 0)))
            effects *= (factor if linear else 1.0) / scale
            effects = effects[parents] if effects.ndim == 3 else effects[None]
            roots = _roots(problem, design, effects, weights @ shares)
            theta[:-1] = problem.layout.with_roots(theta[:-1], roots)

    _copy_own(earlier, old, problem, parents, theta)
    return problem.coordinates.project(theta[:-1])


def _same_responses(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether they are the same rows in the same order, in whatever units."""
    if not np.array_equal(np.isnan(old), np.isnan(new)):
        return False
    old, new = old[~np.isnan(old)], new[~np.isnan(new)]
    if not (old.std() and new.std()):
        return False
    gap = (old - old.mean()) / old.std() - (new - new.mean()) / new.std()
    return bool(np.abs(gap).max() < _ROUNDING)


def _encoded(earlier: Solution, design: Design) -> Iterator[Design]:
    """The rows as the earlier fit would predict them, if it can.

    A level or a column that it does not know takes a typical value.
    """
    seen, subject = earlier.measured.design.table, earlier.encoder.formulas.subject_column
    table, nearest = design.table.reset_index(drop=True), {}
    for name in seen.columns.drop(subject, errors="ignore"):
        numeric = pd.api.types.is_numeric_dtype(seen[name])
        typical = seen[name].sort_values().iloc[len(seen) // 2]
        if name not in table:
            table[name] = typical
            continue
        if table[name].isna().any():  # in a row that has no y
            table[name] = table[name].astype(float if numeric else object).fillna(typical)
        if not numeric:
            table[name] = table[name].astype(object).where(table[name].isin(seen[name]), typical)
        elif pd.api.types.is_numeric_dtype(table[name]):
            known = np.unique(seen[name].to_numpy(float))
            between = (known[1:] + known[:-1]) / 2
            nearest[name] = known[np.searchsorted(between, table[name].to_numpy(float))]
    # Numbers may be a factor's levels, which must be among those seen.
    for attempt in (table, pd.DataFrame(dict(table.items()) | nearest)):
        try:
            with held_warnings():
                recoded = earlier.encoder.encode(attempt)
        except DataError:
            continue
        if len(recoded.y) == len(design.y):
            yield dataclasses.replace(recoded, y=design.y)
            return


def _matched(earlier: Solution, encoder: Encoder, design: Design) -> Design:
    """The rows with the earlier rows' means and covariances, which undoes a change of units."""
    old, y, factor = earlier.design, design.y, 1.0
    if earlier.problem.density.support == "real" and np.nanstd(y):
        factor = np.nanstd(old.y) / np.nanstd(y)
        y = np.nanmean(old.y) + factor * (y - np.nanmean(y))
    names = {"x": "terms", "z": "random_terms", "gate": "gate_terms", "w": "mean_terms"}
    parts = {}
    for part, terms in (names | {"covariates": "covariate_terms"}).items():
        theirs, ours = getattr(earlier.encoder, terms), getattr(encoder, terms)
        common = [name for name in theirs if name in ours]
        columns = getattr(old, part)
        before = _whitened(columns[:, [theirs.index(name) for name in common]])
        after = _whitened(getattr(design, part)[:, [ours.index(name) for name in common]])
        centre = columns.mean(0)
        parts[part] = centre + after @ (before.T @ (columns - centre)) / len(columns)
    offset = old.offset.mean() + factor * (design.offset - design.offset.mean()) * old.offset.any()
    kinds = (source.outcome.bounded_by for source in (earlier.encoder, encoder))
    parts["bounds"] = design.bounds
    if set(kinds) != {"trials"}:  # a typical earlier row's, as these may be of another kind
        typical = (
            np.quantile(old.bounds, 0.5, axis=0, method="lower") if old.bounds.size else np.zeros(0)
        )
        parts["bounds"] = np.tile(typical, (len(y), 1))
    return dataclasses.replace(design, y=y, offset=offset, **parts)


def _whitened(columns: np.ndarray) -> np.ndarray:
    """Centred, and each made orthonormal to those before it; one that they span becomes 0."""
    centred, spread = columns - columns.mean(0), columns.std(0)
    centred /= np.where(np.ptp(columns, axis=0) > 0, spread, np.inf)
    gram = centred.T @ centred / len(columns) + _ROUNDING * np.eye(columns.shape[1])
    return np.linalg.solve(np.linalg.cholesky(gram), centred.T).T


def _regress(columns: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if not targets.shape[1]:
        return np.zeros((columns.shape[1], 0))
    root = np.sqrt(weights)[:, None]
    return np.linalg.lstsq(root * columns, root * targets)[0]


def _means(
    problem: Problem, design: Design, means: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The experts' own coefficients and the shared ones, by least squares on `means` [rows, K]."""
    layout, standardisation = problem.layout, problem.coordinates.standardisation
    x = design.x @ standardisation.x_map
    shifts = np.einsum("mad,sd->sam", standardisation.kappa_basis[: layout.kappa], design.w)
    own, common = x[:, : layout.own], x[:, layout.own : layout.own + layout.shared - layout.kappa]
    common = np.hstack([common, np.einsum("ja,jam->jm", design.z, shifts[design.subject])])
    fits, gram = [], np.zeros((layout.shared + 1, layout.shared + 1))
    for mean, weight in zip(means.T, weights.T, strict=True):
        targets = np.column_stack([common, mean])
        fits.append(_regress(own, targets, weight))
        rest = targets - own @ fits[-1]
        gram += (rest.T * weight) @ rest
    shared = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0]
    return np.array(fits) @ np.append(-shared, 1.0), shared


def _roots(problem: Problem, design: Design, effects: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The roots for `effects` [K or 1, rows, n]. Experts that must share one count by `rows`."""
    z, layout = design.z @ problem.coordinates.standardisation.z_map, problem.layout
    factors = np.array([_regress(z, own, design.weights[design.subject]) for own in effects])
    if layout.roots_by_expert:
        roots = np.array([_root(problem, factor) for factor in factors])
        return np.broadcast_to(roots, layout.index.root.shape)
    if len(factors) > 1:
        factors *= np.sqrt(rows / rows.sum())[:, None, None]
    return _root(problem, np.hstack(list(factors)))


def _root(problem: Problem, factor: np.ndarray) -> np.ndarray:
    """A lower triangular root of each of Sigma's blocks in ``factor @ factor.T``."""
    q = len(factor)
    factor, root = np.pad(factor, ((0, 0), (0, q))), np.zeros((q, q))
    for block in np.unique(problem.layout.correlated, axis=0):
        root[np.ix_(block, block)] = np.linalg.qr(factor[block].T, mode="r").T
    return root * np.where(np.diag(root) * np.diag(factor) < 0, -1, 1)


def _copy_own(
    earlier: Solution,
    values: dict[str, np.ndarray],
    problem: Problem,
    parents: np.ndarray,
    theta: np.ndarray,
) -> None:
    """Fill in the parameters of a program's own that have the same name and shape."""
    at, rows = extra_places(problem), places(problem.density.sites)
    affine, before = earlier.problem.coordinates.affine, earlier.problem.density.sites
    raws, old_rows = affine.origin + affine.matrix @ earlier.theta, places(before)
    for site in problem.density.sites:
        if site.name in at and site.name in values:
            raw = _unconstrained(site, values[site.name], raws[old_rows[site.name]], parents)
            if raw is not None:
                own = at[site.name].ravel()
                unit = np.diag(problem.coordinates.affine.matrix[rows[site.name]][:, own])
                theta[own] = raw / unit


def _unconstrained(
    site: Site, value: np.ndarray, raw: np.ndarray, parents: np.ndarray
) -> np.ndarray | None:
    """The site's unconstrained form of an earlier `value`, or None if it has none."""
    if value.ndim != len(site.shape):
        return None
    copies, divided = np.bincount(parents), value
    for axis, size in enumerate(site.shape):
        if (value.shape[axis], size) == (len(copies), len(parents)):
            value = np.take(value, parents, axis)
            divided = np.moveaxis(np.moveaxis(divided, axis, -1) / copies, -1, axis)
            divided = np.take(divided, parents, axis)
    if value.shape != site.shape:
        return None

    def gives(candidate: np.ndarray, wanted: np.ndarray) -> bool:
        usable = candidate.size == site.size and np.isfinite(candidate).all()
        return bool(usable and np.allclose(site.constrain(candidate), wanted, _ROUNDING, 0))

    with jax.enable_x64(True):
        if gives(raw, value):  # exact even where the transform has saturated
            return raw
        for wanted in (value, divided):  # copies divide a weight that must sum to 1
            with suppress(NotImplementedError):
                inverted = np.asarray(site.transform.inv(wanted)).ravel()
                if gives(inverted, wanted):
                    return inverted
    return None
