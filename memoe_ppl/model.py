"""The four models. Each is the same program and the same engine, differently set."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

from memoe_ppl.design import Design, Encoder, Formulas, check_size, learn_design
from memoe_ppl.design.encoding.response import check_left_side
from memoe_ppl.design.formulas.formula import NAME_LISTS, as_names
from memoe_ppl.design.limits import check_choice, check_count
from memoe_ppl.errors import DataError, FitError, warn
from memoe_ppl.estimation.fitting.estimate import METHODS, estimate
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.fitting.warm_start import warm_solution
from memoe_ppl.estimation.setup.fixed import check_fixed
from memoe_ppl.estimation.setup.own_covariances import check_expert_covariance
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.estimation.setup.programs import refuse_beyond_support
from memoe_ppl.estimation.setup.spec import GATE_PRIOR_SD, Spec
from memoe_ppl.families.censoring import can_be_censored
from memoe_ppl.families.registry import FAMILIES
from memoe_ppl.program.labels import LABELS
from memoe_ppl.program.memoe import Program
from memoe_ppl.program.noise import BY_EXPERT, NoiseModel
from memoe_ppl.results.fit import Fit
from memoe_ppl.results.methods.fitted import findings_of, solution_of
from memoe_ppl.running import Executor, in_threads, map_jobs, one_blas_thread, progress_bar
from memoe_ppl.untyped import Options, TableLike


def check_search(method: str = "quadrature", n_starts: int | None = None) -> Options:
    """The options of the search, checked."""
    check_choice("method", method, METHODS)
    return {
        "method": method,
        "n_starts": None if n_starts is None else check_count("n_starts", n_starts),
    }


def _check_start(start: object, n_starts: int | None) -> None:
    if start is None:
        return
    if not isinstance(start, Fit):
        raise DataError(
            f"start must be a Fit, not a {type(start).__name__}. Pass what model.fit returned, or "
            "mm.load(path) for a saved fit."
        )
    if n_starts is not None:
        raise DataError("start takes the place of the search's starts. Drop start or n_starts.")


@dataclass(frozen=True, repr=False)
class Model:
    """What the four models share. See `MEMoE` for the settings."""

    formula: str
    n_experts: int = 2
    _: dataclasses.KW_ONLY
    gate: str | None = None
    random_mean: str | None = None
    subject: str | None = None
    family: str = "gaussian"
    censor: tuple[float | str | None, float | str | None] | None = None
    labels: str = "observation"
    shared_terms: Iterable[str] | None = ()
    shared_variance: bool = False
    expert_covariance: str = "shared"
    fixed: Mapping[str, float] | None = None
    gate_prior_sd: float | None = GATE_PRIOR_SD
    covariates: str | None = None
    program: Program | None = None
    subject_covariates: str | None = None
    observed: Sequence[str] | None = ()
    subject_observed: Sequence[str] | None = ()
    further_effects: Sequence[str] | None = ()

    def __post_init__(self) -> None:
        terms = () if self.shared_terms is None else self.shared_terms
        terms = [terms] if isinstance(terms, str) else terms
        object.__setattr__(self, "shared_terms", tuple(terms))
        check_size(self.n_experts)
        object.__setattr__(self, "n_experts", int(self.n_experts))
        check_choice("family", self.family, tuple(FAMILIES))
        check_choice("labels", self.labels, tuple(LABELS))
        sd = self.gate_prior_sd
        if sd is not None and not (isinstance(sd, Real) and 0 < sd < float("inf")):
            raise DataError(f"gate_prior_sd must be positive, or None for no prior, not {sd!r}.")
        if self.program is not None and not callable(self.program):
            raise DataError("program must be a function program(data, n_experts).")
        if self.shared_variance and self.program is None and not FAMILIES[self.family].scaled:
            raise DataError(
                f"family={self.family!r} has no variance to share. Drop shared_variance."
            )
        for name in NAME_LISTS:
            object.__setattr__(self, name, as_names(getattr(self, name), name))
        for name in ("subject_covariates", *NAME_LISTS):
            if getattr(self, name) and self.program is None:
                raise DataError(f"{name}= is for a program of your own. Pass program=, or drop it.")
        self._check_kind()
        self._check_response()
        self._check_noise()
        object.__setattr__(self, "fixed", check_fixed(self.fixed))
        has_effects = self._formulas.parsed.random is not None or bool(self.further_effects)
        process = LABELS[self.labels]
        check_expert_covariance(self.expert_covariance, process.by_subject, has_effects)
        if (process.by_subject or self._spec.time) and self._formulas.subject_column is None:
            what = "The noise model" if self._noise.time else f"labels={self.labels!r}"
            raise DataError(f"{what} needs subjects. Name their column with subject=.")

    def __repr__(self) -> str:
        fields = [f for f in dataclasses.fields(self)[1:] if f.init]
        changed = [
            f.name for f in fields if getattr(self, f.name) != f.default or f.name == "n_experts"
        ]
        settings = "".join(f", {name}={getattr(self, name)!r}" for name in changed)
        return f"{type(self).__name__}({self.formula!r}{settings})"

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed, such as ``model.replace(n_experts=3)``."""
        return dataclasses.replace(self, **changes)

    def settings(self) -> Options:
        """The constructor's arguments, all but the program."""
        names = [f.name for f in dataclasses.fields(self) if f.init and f.name != "program"]
        return {name: getattr(self, name) for name in names}

    def fit(
        self,
        data: TableLike,
        seed: int = 0,
        *,
        method: str = "quadrature",
        n_starts: int | None = None,
        start: Fit | None = None,
        missing: str = "drop",
        weights: object = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Fit the model to a table in long form, one row a measurement.

        Parameters
        ----------
        data
            A pandas or polars DataFrame, or a dict of columns. It is not changed.
        seed
            Chooses the starts. The same seed gives the same fit.
        method
            "quadrature" runs Laplace-EM and then maximises the exact marginal likelihood.
            "laplace-em" is the paper's algorithm alone, which is biased on short series.
        n_starts
            By default 10 or more, and further rounds until the best optimum stands.
        start
            An earlier fit of the same response, to optimise from in place of the search. It may be
            of other rows, or of a model with other terms or settings. If it has fewer experts, each
            is split in several ways and the best split is kept. If it has as many, newly ``fixed``
            values speak of its experts, which keep their numbers.
        missing
            "drop" leaves out incomplete rows with a warning; "raise" refuses them.
        weights
            Subject weights: a column's name, a Series or mapping by id, or one value a row.
            Weight 2 equals that subject entered twice.
        executor
            A `concurrent.futures` executor or Dask client on which to run the starts.
        progress
            Whether to show progress on stderr. By default only on long, interactive fits.
        """
        check_search(method, n_starts)
        _check_start(start, n_starts)
        seed = check_count("seed", seed, least=0)
        encoder, design = read_design(self, data, missing, weights)
        fit = fit_design(self, encoder, design, seed, method, n_starts, executor, progress, start)
        for finding in findings_of(fit):
            warn(finding.message, finding.category)
        return fit

    @property
    def _formulas(self) -> Formulas:
        by_subject, covariates = LABELS[self.labels].by_subject, self.covariates
        if time := self._spec.time:
            covariates = f"{covariates or '~ 0'} + `{time}`"
        gate = "~ 1" if by_subject and self.gate is None else self.gate
        own = {name: getattr(self, name) for name in ("subject_covariates", "censor", *NAME_LISTS)}
        return Formulas(
            self.formula, gate, self.random_mean, covariates, self.subject, by_subject, **own
        )

    @property
    def _spec(self) -> Spec:
        return Spec(
            self.n_experts,
            self.family,
            self.labels,
            tuple(self.shared_terms or ()),
            self.shared_variance,
            self.gate_prior_sd,
            self.program,
            expert_covariance=self.expert_covariance,
            fixed=self.fixed,
            noise=self._noise,
        )

    @property
    def _noise(self) -> NoiseModel:
        return BY_EXPERT

    def _check_noise(self) -> None:
        noise, time = self._noise, LABELS[self.labels].time
        if noise != BY_EXPERT and (self.program or not FAMILIES[self.family].scaled):
            raise DataError(
                f"{type(noise).__name__} needs the built-in program, and a family with a scale."
            )
        if time and noise.time not in (None, time):
            raise DataError(
                f"The labels order the rows by {time!r}, and the noise by {noise.time!r}. Name "
                "one column for both."
            )

    def _check_response(self) -> None:
        object.__setattr__(self, "censor", self._formulas.censor)
        check_left_side(self._formulas, FAMILIES[self.family].takes)
        family = FAMILIES[self.family]
        if self.censor and self.program is None and not can_be_censored(family):
            raise DataError(f"family={self.family!r} cannot be censored. Drop censor=.")
        if self.program is not None and (self.censor or family.takes == "levels"):
            raise DataError(
                f"{'censor=' if self.censor else 'family=' + repr(self.family)} is for the "
                "built-in program. A program of your own gives y its distribution itself; drop "
                "one of them."
            )

    def _check_kind(self) -> None:
        if Formulas(self.formula).parsed.random is None:
            raise DataError(
                f"{type(self).__name__} needs random effects, and {self.formula!r} has none. Add a "
                "term such as (1 | id), or use MoE."
            )


@dataclass(frozen=True, repr=False, kw_only=True)
class MEMoE(Model):
    """The mixed-effects mixture of experts::

        u_i  ~ Normal(kappa w_i, Sigma)
        v_ij ~ Categorical(softmax(alpha g_ij))
        y_ij ~ Normal(x_ij' beta[v_ij] + z_ij' u_i, sigma[v_ij]^2)

    Parameters
    ----------
    formula
        y, x, z and the subject column, as in lme4: ``"y ~ t + age + (1 + t | id)"``. It may use
        ``||`` or several bar terms for independent random effects, and ``offset(...)``.
    n_experts
        K.
    gate
        g, such as ``"~ t + age"``. By default the experts' terms; with ``labels="subject"``, an
        intercept.
    random_mean
        w, constant within a subject. Entries of kappa that would duplicate beta are fixed at 0.
    family
        "gaussian" or "student_t"; "poisson" or "negative_binomial" (log link); "bernoulli" or
        "binomial" (logit link), the latter with ``cbind(k, n - k)``; or "ordinal" (cumulative
        logit). Under "student_t", sigma is a scale: the standard deviation is
        sigma sqrt(df / (df - 2)). docs/families.md has the details.
    censor
        (lower, upper), each a number, a column's name or None. A response at or past a limit is
        censored there. The limits are on the scale of the formula's left side.
    labels
        "observation" gives each row its own expert; "subject" gives each subject one, which is
        the growth mixture of lcmm's ``hlme``.
    shared_terms
        Terms whose coefficients are the same in every expert.
    shared_variance
        One sigma for all experts.
    expert_covariance
        With ``labels="subject"``: "proportional" gives each expert a multiple of one Sigma (lcmm's
        ``nwg``), and "separate" a Sigma of its own. By default it is "shared".
    fixed
        Values at which to hold entries of beta, alpha, kappa or sigma, by their names in the
        summary and in the data's units, such as ``{"beta[0, t]": 0}``. They are not counted as
        parameters, and experts that they tell apart keep their numbers.
    gate_prior_sd
        The deviation of a weak normal prior on the standardised gate coefficients, which keeps a
        separable gate finite. None gives pure maximum likelihood.
    program, covariates
        Your own NumPyro program ``program(data, n_experts)``, and a formula of further columns
        for it. docs/variants.md has the contract.
    subject_covariates
        A formula of further columns for the program, each constant within a subject.
    observed, subject_observed
        The names of columns that the program observes besides y: by row, as a second outcome, and
        by subject, as a time to event. They may be missing.
    further_effects
        The names of random effects that the program uses besides those of the formula.
    """

    random_mean: str | None = "~ 1"

    @property
    def _formulas(self) -> Formulas:
        return dataclasses.replace(super()._formulas, random_mean=self.random_mean or "~ 1")


@dataclass(frozen=True, repr=False, kw_only=True)
class ReMoE(Model):
    """`MEMoE` with kappa = 0: the random effects have mean 0."""

    random_mean: str | None = dataclasses.field(default=None, init=False)


@dataclass(frozen=True, repr=False, kw_only=True)
class MoE(Model):
    """`MEMoE` without random effects.

    `subject` optionally names a column by which errors, scores and folds are clustered.
    """

    random_mean: str | None = dataclasses.field(default=None, init=False)

    def _check_kind(self) -> None:
        if self._formulas.parsed.random is not None:
            raise DataError(
                f"MoE has no random effects, but {self.formula!r} has a bar term. Remove it and "
                "pass subject=, or use MEMoE."
            )


@dataclass(frozen=True, repr=False, kw_only=True)
class LMM(Model):
    """`MEMoE` with one expert: the linear, or with `family` the generalised, mixed model."""

    n_experts: int = dataclasses.field(default=1, init=False)
    gate: str | None = dataclasses.field(default="~ 1", init=False)


# The steps of a fit, for jobs of many fits. As methods they would be promised to users.


def formulas_of(model: Model) -> Formulas:
    return model._formulas


def spec_of(model: Model) -> Spec:
    return model._spec


def read_design(
    model: Model, data: TableLike, missing: str = "drop", weights: object = None
) -> tuple[Encoder, Design]:
    options: Options = {"missing": missing, "response": FAMILIES[model.family].takes}
    return learn_design(model._formulas, data, weights=weights, **options)


def fit_design(
    model: Model,
    encoder: Encoder,
    design: Design,
    seed: int,
    method: str = "quadrature",
    n_starts: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = False,
    start: Fit | None = None,
) -> Fit:
    """Fit, without warning of what is found."""
    if isinstance(model.shared_variance, str):
        raise DataError(f"shared_variance must be True or False, not {model.shared_variance!r}.")
    with one_blas_thread(), progress_bar(progress, "Fitting") as bar:

        def report(stage: str) -> None:
            bar.set_postfix_str(stage, refresh=False)
            bar.update()

        options: Options = {"method": method, "seed": seed, "report": report}
        options["map_starts"] = (
            in_threads if executor is None else functools.partial(map_jobs, executor=executor)
        )
        if start is None:
            problem = Problem.of(model._spec, encoder, design)
            objective = problem.likelihood(design)
            try:
                found = estimate(problem, objective, design, n_starts=n_starts, **options)
            except FitError:
                problem.explain_failure(design, encoder.response_name)
                raise
            solution = Solution(problem, encoder, design, found, objective)
        else:
            solution = warm_solution(solution_of(start), model._spec, encoder, design, **options)
        if solution.problem.density.penalised:
            refuse_beyond_support(solution.objective.target, solution.theta)
        fit = Fit(model, method, seed, solution)
        report(f"{len(findings_of(fit))} warnings")
    return fit
