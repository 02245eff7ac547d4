"""Outside the checkout, the installed package fits PBC and ArviZ reads the result."""

import sys
from pathlib import Path

import arviz as az

import memoe_ppl as mm

assert Path(mm.__file__).is_relative_to(sys.prefix), mm.__file__
model = mm.MEMoE(
    "log_bili ~ years + age + chol0 + female + ascites + edema0 + trt + bili0 + albumin0"
    " + protime0 + spiders0 + (1 + years | id)",
    n_experts=3,
    random_mean="~ stage0",
)
fit = model.fit(mm.datasets.pbc(), n_starts=4)
table = az.summary(fit.to_inference_data(draws=40), var_names=["beta", "sigma"], kind="stats")
print(f"Log-likelihood {fit.log_likelihood:.1f}", table.tail(3), sep="\n")
assert fit.converged and len(table) == 39
