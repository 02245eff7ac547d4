"""How often each warning fires on the public panels, whose analyses are all ordinary ones.

    python benchmarks/alarms.py [--part fits forecasts]

"fits" takes every panel of panels.py, with one expert and with each of its values of K. "forecasts"
takes those of forecast_panels.py. Half of the subjects give a calibration and the other half the
fit; and a fit of the early rows forecasts its own subjects, with their further rows as history.
"""

import contextlib
import warnings

import forecast_panels
import pandas as pd
from common import markdown, run_parts
from panels import PANELS

import memoe_ppl as mm
from memoe_ppl.running import map_jobs


def notes_of(job):
    name, k, labels = job
    panel = PANELS[name]
    notes = panel.model(k, labels).fit(panel.data()).notes
    return [(*job, *note.split(": ", 1)) for note in notes if "Warning: " in note]


def fits(options):
    jobs = [(name, k, "subject") for name, panel in PANELS.items() for k in (1, *panel.subjects)]
    jobs += [(name, k, "observation") for name, panel in PANELS.items() for k in panel.rows]
    with mm.process_pool(options.workers) if options.workers else contextlib.nullcontext() as pool:
        found = [line for lines in map_jobs(notes_of, jobs, pool) for line in lines]
    table = pd.DataFrame(found, columns=["panel", "k", "labels", "warning", "message"])
    table.to_csv(options.out / "alarms.csv", index=False)
    counts = table.drop_duplicates(table.columns[:4]).warning.value_counts()
    print(markdown(counts.to_frame(f"of {len(jobs)} fits")))


def forecasts(options):
    lines = {}
    for name, panel in forecast_panels.PANELS.items():
        data, origin = forecast_panels.table_of(name).dropna(), panel.origins[-1]
        first = pd.factorize(data.id)[0] % 2 == 0
        model = mm.LMM("y ~ t + w + (1 | id)", labels="subject", family=panel.family)
        check, fit = mm.backtest(model, data[first], "t", origin), model.fit(data[~first])
        seen, later = data[first & (data.t <= origin)], data[first & (data.t > origin)]
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit.prediction_sets(later, 0.8, history=seen, calibration=check)
            early = mm.LMM("y ~ t + w + (1 | id)").fit(data[data.t <= origin])
            last = data.t == data.groupby("id").t.transform("max")
            early.predict(data[last], history=data[~last & (data.t > origin)])
        said = " ".join(str(warning.message) for warning in caught)
        lines[name] = {"other data": "of other data" in said, "reused ids": "cohort:id" in said}
    print(markdown(pd.DataFrame(lines).T.rename_axis("panel")))


if __name__ == "__main__":
    run_parts(__doc__, 1, fits, forecasts)
