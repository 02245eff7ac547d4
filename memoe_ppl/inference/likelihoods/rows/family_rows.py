"""The other built-in families with a label for each row: one reweighted step an EM sweep."""

from memoe_ppl.inference.likelihoods.interface import ORDINARY_STARTS
from memoe_ppl.inference.likelihoods.rows.gaussian_rows import GaussianRows
from memoe_ppl.inference.likelihoods.traced import AnyDensity


class FamilyRows(GaussianRows, AnyDensity):
    """Reweighted sweeps serve the starts. The paper's fixed point needs the numerical M-step."""

    cheap_hessian, effort = True, ORDINARY_STARTS
    to_fixed_point = AnyDensity.to_fixed_point
