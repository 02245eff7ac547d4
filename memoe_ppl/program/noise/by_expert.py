"""Independent noise with one sigma for each expert, on which other noise models build."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpyro
from numpyro.distributions import constraints

from memoe_ppl.families.family import Scale
from memoe_ppl.program.data import Data


@dataclass(frozen=True)
class NoiseModel:
    """The closed forms are of this class alone. A subclass is fitted from the program's trace."""

    time: str | None = None  # the column that orders each subject's rows, if their order matters

    def scale(self, data: Data, n_experts: int) -> Scale:
        """Declare the parameters with `numpyro.param`, and give each row's scale."""
        sigma = numpyro.param("sigma", jnp.ones(n_experts), constraint=constraints.positive)
        return lambda expert: sigma[expert]


BY_EXPERT = NoiseModel()
