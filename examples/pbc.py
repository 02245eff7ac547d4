"""Fit the paper's three-expert model to 80% of the PBC visits, and test it on the rest."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import memoe_ppl as mm

mm.cache_compiled_code()
out = Path("output")
out.mkdir(exist_ok=True)

visits = mm.datasets.pbc()
test = visits.sample(frac=0.2, random_state=0)
model = mm.MEMoE(
    "log_bili ~ years + age + chol0 + female + ascites + edema0 + trt + bili0 + albumin0"
    " + protime0 + spiders0 + (1 + years | id)",
    n_experts=3,
    random_mean="~ stage0",
)
fit = model.fit(visits.drop(test.index), progress=True)
(out / "pbc_summary.txt").write_text(f"{fit}\n\n{fit.summary()!r}\n", "utf-8")

scores = {}
_, axes = plt.subplots(2, figsize=(10, 8), layout="constrained")
for ax, (name, condition) in zip(axes, [("population", False), ("personal", True)], strict=True):
    errors = fit.predict(test, condition=condition) - test["log_bili"]
    sets = fit.prediction_sets(test, condition=condition)
    scores[name] = {
        "rmse": np.sqrt(np.mean(errors**2)),
        "coverage": sets.contains(test["log_bili"]).mean(),
        "length": sets.length.mean(),
    }
    fit.plot.prediction_sets(test, condition=condition, ax=ax)
    ax.set_title(f"{name.capitalize()}: {ax.get_title()}")
held_out = pd.DataFrame(scores).T.rename_axis("prediction")
held_out.to_csv(out / "pbc_held_out.csv")
plt.savefig(out / "pbc_prediction_sets.png", dpi=110)

fit.save(out / "pbc.nc", draws=400, complete=True)
print(fit, held_out.round(3), f"The results are in {out.resolve()}", sep="\n\n")
