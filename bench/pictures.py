"""Draw the pictures of the docs: `python bench/pictures.py`."""

from matplotlib.figure import Figure
from measuring import ROOT

import kronmap as km
from kronmap.report.capacity.plots import plot_curve, plot_load, plot_shifts

IMAGES = ROOT / "docs" / "images"

trace = km.example_trace()
model = km.fit(trace).model
figure = Figure((11, 3.3), layout="constrained")
tail, sums, waits = figure.subplots(1, 3)
km.plot_tail(model, trace, "service", ax=tail)
km.plot_variance(model, trace, "gap", ax=sums)
km.plot_waits(model, trace, "service", ax=waits)
figure.savefig(IMAGES / "fit.png", dpi=85)

log = km.example_trace(30_000, days=10)[1:]
plan = km.plan(log, work="service", target="wait:p95=20s")
figure = Figure((13, 3.5), layout="constrained")
load, curve, hours = figure.subplots(1, 3)
plot_load(plan.course, load)
plot_curve(plan, curve)
plot_shifts(plan.shifts, hours)
figure.savefig(IMAGES / "plan.png", dpi=80)
