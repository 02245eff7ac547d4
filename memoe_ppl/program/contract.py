"""Reading a program's structure from its trace, and refusing what the engine cannot fit."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from memoe_ppl.errors import ProgramError
from memoe_ppl.families.family import Parameter
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.program import tracing
from memoe_ppl.program.categories import Categories
from memoe_ppl.program.data import Data
from memoe_ppl.program.density import ProgramDensity
from memoe_ppl.program.labels.markov import MarkovLabels
from memoe_ppl.program.probing import departures, further, reading, response
from memoe_ppl.program.probing.fingerprint import Fingerprint
from memoe_ppl.program.sites import STANDARD, Site
from memoe_ppl.program.tracing import Trace

_RESULT_NAMES = {"cov_u", "sd_u", "cor_u", "chain", "draw", "subject", "row"}
_NUDGE = 1e-3  # of unconstrained parameters, since a zero could hide what a program reads


def inspect(
    bare: ProgramDensity, sample: Data, own: Sequence[Parameter] = ()
) -> tuple[ProgramDensity, dict[str, np.ndarray]]:
    """Fill in `bare` from its program, and return the unconstrained initial values.

    `sample` holds rows from all over the data, each as a subject of its own, and one subject
    more, so that a program that mixes up rows and subjects is found out. A built-in family's `own`
    parameters take the place of those that the trace shows.
    """
    with jax.enable_x64(True), tracing.exclusively():
        sample = jax.tree.map(jnp.asarray, sample)
        trace = _first_run(bare, sample)
        _check_samples(bare, trace, sample)
        sites, initial = _parameters(bare, trace)
        known = {parameter.name: _site_of(parameter) for parameter in own}
        sites = tuple(known.get(site.name, site) for site in sites)
        initial |= {parameter.name: parameter.start for parameter in own}
        params = {name: site["value"] for name, site in trace.items() if site["type"] == "param"}
        moved = _nudged(sites, initial, params)
        run = functools.partial(_run, bare, checked=not bare.unchecked)
        try:
            fingerprint = Fingerprint.of(run, sample, moved)
        except tracing.InvalidDistributionError as error:
            cause, before = error.args
            later = [n for n, site in trace.items() if site["type"] == "sample" and n not in before]
            raise ProgramError(
                f"Site {[*later, 'y'][0]!r}: NumPyro refuses a constant on the way to it. {cause} "
                "Give it a valid value, such as probabilities that sum to 1 exactly."
            ) from None
        _check_rows_are_separate(bare, sample, moved)
        distribution, step = trace["y"]["fn"], _some_effects(bare, sample)
        others: tuple[further.Further, ...] = ()
        if further.further_sites(trace) or bare.stand_ins:
            others = further.describe(lambda d, size: _run(bare, d, moved, size * step), sample)
        distributions = [
            type(inner)
            for inner in tracing.nested_distributions(distribution)
            if type(inner) is not Categories
        ]
        traces = [_run(bare, sample, moved, size * step) for size in response.SIZES]
        found = departures.find(functools.partial(_run, bare), sample, moved, step, bare.unchecked)
        return dataclasses.replace(
            bare,
            sites=sites,
            support=response.support_of(distribution),
            takes_zero=bool(np.any(distribution.support(0.0))),
            mass_at_zero=response.has_mass_at_zero(distribution),
            distribution=distributions[0].__name__,
            linear=(linear := response.is_linear(traces)),
            single_index=linear,
            penalised=any(map(tracing.is_factor, trace.values())),
            fingerprint=fingerprint,
            further=others,
            unread=_unread(bare, sample, moved),
            wrapped=tuple(distributions),
            reads_root=found.reads_root,
            flaws=found.flaws,
        ), initial


def describe_built_in(
    bare: ProgramDensity, name: str, own: list[Parameter]
) -> tuple[ProgramDensity, dict[str, np.ndarray]]:
    """What `inspect` finds for a family with a closed form, without the seconds of probing."""
    family, sizes, sites = bare.family, _sizes(bare), []
    for standard in ("beta", "alpha", "kappa", "scale_u", *["sigma"] * family.scaled):
        shape = tuple(sizes[dim] for dim in STANDARD[standard])
        sites.append(Site(standard, STANDARD[standard], shape, shape, ""))
    return dataclasses.replace(
        bare,
        sites=(*sites, *map(_site_of, own)),
        support=family.support,
        distribution=family.distributions[0].__name__,
        linear=family.scaled and not bare.bounded_by,
        single_index=True,
        fingerprint=name,
    ), {parameter.name: parameter.start for parameter in own}


def _site_of(parameter: Parameter) -> Site:
    name, transform, start, axis = parameter
    coords = dict([axis] if axis else [])
    shape, constraint = tuple(map(len, coords.values())), repr(transform.codomain)
    return Site(name, tuple(coords), shape, start.shape, constraint, transform, coords)


def _sizes(bare: ProgramDensity) -> dict[str, int]:
    widths = bare.widths
    sizes = {"expert": bare.n_experts, "term": widths.x, "gate_term": widths.gate}
    return sizes | {"random_term": widths.z, "random_term_2": widths.z, "mean_term": widths.w}


def _run(
    bare: ProgramDensity,
    data: Data,
    params: tracing.Params,
    e: Array | None = None,
    centre: Array | None = None,
    checked: bool = False,
) -> Trace:
    expert = tracing.every_expert(bare.n_experts, len(data.w), bare.labels.by_subject)
    return tracing.run(bare.program, data, bare.n_experts, params, e, expert, centre, checked)


def _first_run(bare: ProgramDensity, data: Data) -> Trace:
    try:
        return _run(bare, data, {})
    except ProgramError:
        raise
    except KeyError as error:
        raise ProgramError(
            f"The program asks for {error}, which it was not given. data.covariates holds "
            f"{list(data.covariates)}; name further columns in the model's covariates= formula, or "
            "in its subject_covariates=, observed= or subject_observed=."
        ) from error
    except (TypeError, ValueError, IndexError, AssertionError, NotImplementedError) as error:
        raise ProgramError(
            f"program(data, n_experts) failed with {type(error).__name__}: {error}\nIt was given "
            f"the observed columns {[*data.observed, *data.subject_observed]}. Site 'expert' "
            "is enumerated, so its value has a leading axis of experts: index with beta[expert], "
            "reduce over the last axis, and pass labels='subject' if it is in the plate 'subjects'."
        ) from error


def _check_samples(bare: ProgramDensity, trace: Trace, sample: Data) -> None:
    plates = {"u": "subjects", "expert": bare.labels.plate, "y": "rows"}
    samples = {name: site for name, site in trace.items() if site["type"] == "sample"}
    for name in plates:
        if name not in samples and (name != "u" or bare.n_random):
            raise ProgramError(
                f"The program has no sample site {name!r}; it has {list(samples)}. Add "
                f"numpyro.sample({name!r}, ...) inside the plate {plates[name]!r}."
            )
    for name, site in samples.items():
        inside = [frame.name for frame in site["cond_indep_stack"]]
        if tracing.is_factor(site):
            if inside:
                raise ProgramError(f"Factor {name!r} is a prior: put it outside the plates.")
        elif name not in plates and not site["is_observed"]:
            raise ProgramError(
                f"Site {name!r} is sampled, but only 'u', 'expert' and 'y' may be, besides sites "
                "with obs=. Declare it with numpyro.param, and give it a prior with numpyro.factor "
                "if it needs one."
            )
        elif isinstance(site["fn"], dist.MaskedDistribution):
            raise ProgramError(
                f"Site {name!r} is masked. Take the mask out of the program, and set what it hid "
                "to NaN in the table: a missing response or observed value is left out by itself."
            )
        elif site["scale"] is not None:
            raise ProgramError(
                f"Site {name!r} is scaled. To weight whole subjects, use fit(weights=...); to "
                "leave out rows or subjects, drop them from the table. Single rows take no weights."
            )
        elif name not in plates:
            further.check_site(site, sample, bare.n_experts, bare.labels.by_subject)
        elif inside != [plates[name]]:
            hint = " The model's labels= must agree with it." if name == "expert" else ""
            raise ProgramError(
                f"Site {name!r} is in the plates {inside}; it must be in {plates[name]!r} "
                f"alone.{hint}"
            )
        elif site["is_observed"] != (name == "y"):
            raise ProgramError(f"Site {name!r}: pass obs=data.y at site 'y', and nowhere else.")
    _check_distributions(bare, samples)


def _check_distributions(bare: ProgramDensity, samples: Trace) -> None:
    if "u" in samples and samples["u"]["fn"].event_shape != (bare.n_random,):
        raise ProgramError(
            f"Site 'u' has {samples['u']['fn'].event_shape[0]} entries a subject, but the formula "
            f"has {bare.n_random} random terms. Size it by data.z.shape[1]."
        )
    if "u" in samples and len(samples["u"]["fn"].batch_shape) > 1:
        raise ProgramError(
            "The distribution of site 'u' depends on the label. Write it for one Sigma, and pass "
            "expert_covariance='proportional' or 'separate' to the model."
        )
    gate = tracing.unwrap(samples["expert"]["fn"])
    categorical = isinstance(gate, dist.CategoricalLogits | dist.CategoricalProbs)
    if not categorical or gate.support.upper_bound + 1 != bare.n_experts:
        raise ProgramError(f"Site 'expert' must be Categorical over {bare.n_experts} experts.")
    if isinstance(gate, MarkovLabels) != bare.labels.has_memory:
        raise ProgramError(
            "Site 'expert' and the model's labels= disagree on whether a label depends on the one "
            "before. Take the site's distribution from the model's label process."
        )
    distribution, rows = samples["y"]["fn"], jnp.shape(samples["y"]["value"])
    if (
        distribution.event_shape
        or len(rows) != 1
        or distribution.batch_shape not in (rows, (bare.n_experts, *rows))
    ):
        raise ProgramError(
            f"Site 'y' has shape {distribution.shape()}; with the labels enumerated it must be "
            f"{(bare.n_experts, *rows)}, one number for each expert and row."
        )


def _parameters(bare: ProgramDensity, trace: Trace) -> tuple[tuple[Site, ...], dict[str, AnyArray]]:
    sizes, sites, initial = _sizes(bare), [], {}
    named: dict[str, np.ndarray] = {}
    for name, message in trace.items():
        if message["type"] != "param":
            continue
        value = jnp.asarray(message["value"], float)
        unnamed = tuple(f"{name}_dim_{axis}" for axis in range(value.ndim))
        dims = tuple(STANDARD.get(name) or message["kwargs"].get("dims", unnamed))
        if len(dims) != value.ndim or any(
            sizes.setdefault(dim, size) != size for dim, size in zip(dims, value.shape, strict=True)
        ):
            wanted = ", ".join(f"{dim} = {sizes.get(dim, 'any')}" for dim in dims)
            raise ProgramError(
                f"Parameter {name!r} has shape {value.shape}, but its dimensions are ({wanted}). "
                "Correct the shape, or give it another name and its own dims=."
            )
        if name in _RESULT_NAMES or name in sizes or not name.isidentifier():
            raise ProgramError(f"Parameter {name!r}: the results cannot use that name. Rename it.")
        own_axes = {dim: sizes[dim] for dim in dims if dim not in _sizes(bare)}
        coords = _entry_names(name, message["kwargs"].get("coords"), own_axes, named)
        named |= coords
        constraint = message["kwargs"].get("constraint", constraints.real)
        if name in STANDARD:
            _check_standard_constraint(name, constraint)
            sites.append(Site(name, dims, value.shape, value.shape, ""))
            initial[name] = np.asarray(jnp.log(value) if name == "sigma" else value)
            continue
        try:
            transform = biject_to(constraint)
        except NotImplementedError:
            raise ProgramError(
                f"Parameter {name!r}: NumPyro cannot map real numbers onto {constraint}. Give it "
                "a continuous constraint."
            ) from None
        initial[name] = np.asarray(transform.inv(value))
        if not np.isfinite(initial[name]).all():
            raise ProgramError(f"Parameter {name!r} must start strictly inside {constraint}.")
        sites.append(
            Site(name, dims, value.shape, initial[name].shape, repr(constraint), transform, coords)
        )
    return tuple(sites), initial


def _entry_names(
    name: str, coords: object, axes: dict[str, int], earlier: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A parameter's ``coords=``, checked against its own `axes` and other parameters' names."""
    if not isinstance(coords, Mapping | None):
        raise ProgramError(
            f"Parameter {name!r}: coords= must be a dict from an axis to its entries' names, "
            "such as coords={'noise_term': list(data.covariates)}."
        )
    found = {}
    for dim, given in (coords or {}).items():
        if dim not in axes:
            raise ProgramError(
                f"Parameter {name!r}: coords= names {dim!r}, but its own axes are {list(axes)}. "
                "Name the axis in dims= too. Experts and the formulas' terms have names already."
            )
        listed = isinstance(given, Iterable) and not isinstance(given, str | set | frozenset)
        entries = list(given) if listed else []
        numeric = all(isinstance(entry, Real) and not isinstance(entry, bool) for entry in entries)
        labels = np.array(entries if numeric else [str(entry) for entry in entries])
        if not listed or not len(labels) == len(np.unique(labels)) == axes[dim]:
            raise ProgramError(
                f"Parameter {name!r}: the axis {dim!r} has {axes[dim]} entries, but coords= gives "
                f"{given!r}. Give a list with a different name for each."
            )
        if labels.tolist() != earlier.get(dim, labels).tolist():
            raise ProgramError(
                f"Parameter {name!r} calls the entries of {dim!r} {labels.tolist()}, and an "
                f"earlier one {earlier[dim].tolist()}. Name them once, or use two axes."
            )
        found[dim] = labels
    return found


def _check_standard_constraint(name: str, constraint: constraints.Constraint) -> None:
    natural = {"sigma": constraints.positive, "scale_u": constraints.lower_cholesky}
    if not any(constraint is allowed for allowed in (constraints.real, natural.get(name))):
        raise ProgramError(
            f"Parameter {name!r} has the built-in model's meaning and range, so it cannot be "
            f"constrained to {constraint}. Give it another name."
        )


def _nudged(
    sites: tuple[Site, ...], initial: dict[str, AnyArray], params: tracing.Params
) -> dict[str, AnyArray]:
    """Parameters a little off their initial values, where a zero could hide a dependence."""
    rng = np.random.default_rng(0)
    return params | {
        site.name: site.constrain(
            jnp.asarray(initial[site.name].ravel() + _NUDGE * rng.normal(size=site.size))
        )
        for site in sites
    }


def _some_effects(bare: ProgramDensity, sample: Data) -> Array:
    return jnp.asarray(np.random.default_rng(0).normal(size=(len(sample.w), bare.n_random)))


def _log_terms(
    bare: ProgramDensity, data: Data, params: tracing.Params, e: Array
) -> dict[str, Array]:
    trace, shape = _run(bare, data, params, e), (bare.n_experts, len(data.y))
    log_density = jnp.broadcast_to(trace["y"]["fn"].log_prob(trace["y"]["value"]), shape)
    sites = further.further_sites(trace).items()
    others = {name: jnp.atleast_2d(site["fn"].log_prob(site["value"])) for name, site in sites}
    return {"expert": bare.label_prior(trace, data).log_gate, "y": log_density, **others}


def _check_rows_are_separate(bare: ProgramDensity, sample: Data, params: tracing.Params) -> None:
    e = _some_effects(bare, sample)
    if not np.array_equal(_run(bare, sample, params)["y"]["value"], sample.y):
        raise ProgramError("Site 'y' must observe data.y itself. Transform it in the formula.")
    keep = np.minimum(np.arange(len(sample.w))[::-1], len(sample.y) // 2)

    def kept(array: Array) -> Array:
        return jax.device_put(np.asarray(array)[keep[: len(array)]])  # JAX would compile for it

    part = jax.tree.map(kept, sample)._replace(subject=sample.subject)
    whole, alone = _log_terms(bare, sample, params, e), _log_terms(bare, part, params, kept(e))
    for name, values in whole.items():
        expected = np.asarray(values)[:, keep[: values.shape[1]]]
        if not tracing.same(expected, alone[name]):
            raise ProgramError(
                f"Site {name!r}: a row's density depends on other rows (a mean, a maximum or a "
                "position in the data?). The engine passes the data in pieces, so compute such "
                "columns beforehand, or in the formula with scale()."
            )


def _unread(bare: ProgramDensity, sample: Data, params: tracing.Params) -> reading.Unread:
    def log_densities(data: Data, u: Array | None) -> list[Array]:
        """With the given u, or with None at some fixed standardised effects."""
        trace = _run(bare, data, params, _some_effects(bare, data) if u is None else None, u)
        sites = [s for name, s in trace.items() if s["type"] == "sample" and name != "u"]
        return [site["fn"].log_prob(site["value"]) for site in sites]

    return reading.unread_columns(log_densities, sample, _some_effects(bare, sample))
