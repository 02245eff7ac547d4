"""The setting ``expert_covariance=``: where it applies, and a program's density under it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from memoe_ppl.design.limits import check_choice
from memoe_ppl.errors import DataError, ProgramError
from memoe_ppl.inference.layout import COVARIANCES
from memoe_ppl.program import tracing
from memoe_ppl.program.data import Data
from memoe_ppl.program.density import ProgramDensity
from memoe_ppl.program.sites import with_own_roots

_NUDGE = 1e-3  # of unconstrained parameters, since a zero could hide how u enters


def check_expert_covariance(covariance: str, by_subject: bool, has_effects: bool) -> None:
    check_choice("expert_covariance", covariance, COVARIANCES)
    if covariance == "shared":
        return
    if not has_effects:
        raise DataError(
            f"expert_covariance={covariance!r} is about the random effects, and this model has "
            "none. Drop it, or add a term such as (1 | id) and use ReMoE or MEMoE."
        )
    if not by_subject:
        raise DataError(
            f"expert_covariance={covariance!r} needs labels='subject'. With a label for each row, "
            "a subject's rows belong to several experts but share one u, so u cannot have one "
            "expert's covariance. Pass labels='subject', or drop expert_covariance."
        )


def with_covariance(density: ProgramDensity, covariance: str) -> ProgramDensity:
    if covariance == "shared":
        return density
    return replace(density, sites=with_own_roots(density.sites, density.n_experts, covariance))


def check_program(
    density: ProgramDensity, initial: dict[str, np.ndarray], sample: Data, covariance: str
) -> None:
    """Given all experts' roots at once, a program must give each what its own root alone gives."""
    if covariance == "shared":
        return
    names, k, rng = {s.name for s in density.sites}, density.n_experts, np.random.default_rng(0)
    if "scale_u" not in names:
        raise ProgramError(
            "expert_covariance= acts on the parameter 'scale_u', which the program lacks."
        )
    if "sd_ratio" in names:
        raise ProgramError("Parameter 'sd_ratio': expert_covariance= uses that name. Rename it.")
    refusal = (
        f"With expert_covariance={covariance!r}, 'scale_u' and so u arrive with a leading axis of "
        "experts, and this program mistakes it. Index u from the right, as in "
        "u[..., data.subject, :] and u[..., 0], and use scale_u only as the scale_tril of site 'u'."
    )
    with jax.enable_x64(True), tracing.exclusively():
        data, e = (
            jax.tree.map(jnp.asarray, sample),
            rng.normal(size=(len(sample.w), density.n_random)),
        )
        params = {
            site.name: site.constrain(
                initial[site.name].ravel() + _NUDGE * rng.normal(size=site.size)
            )
            for site in density.sites
        }
        params, expert = jax.tree.map(jnp.asarray, params), tracing.every_expert(k, len(e), True)

        def terms(root: jax.Array) -> np.ndarray:
            """The log density at every site but u, side by side, [K, n]."""
            trace = tracing.run(density.program, data, k, params | {"scale_u": root}, e, expert)
            sites = [s for name, s in trace.items() if s["type"] == "sample" and name != "u"]
            logs = [jnp.atleast_2d(site["fn"].log_prob(site["value"])) for site in sites]
            return np.hstack([np.broadcast_to(log, (k, log.shape[-1])) for log in logs])

        roots = params["scale_u"] * jnp.linspace(0.5, 1, k)[:, None, None]
        try:
            together = terms(roots[:, None])
        except (TypeError, ValueError, IndexError, ProgramError) as error:
            raise ProgramError(f"{refusal} It failed with: {error}") from error
        apart = np.array([terms(root)[own] for own, root in enumerate(roots)])
    if together.shape != apart.shape or not np.allclose(together, apart, equal_nan=True):
        raise ProgramError(refusal)
