"""Draw the tutorial's picture: `python bench/pictures.py`."""

from matplotlib.figure import Figure
from measuring import ROOT

import kronmap as km

trace = km.example_trace()
model, figure = km.fit(trace).model, Figure((11, 3.3), layout="constrained")
tail, sums, waits = figure.subplots(1, 3)
km.plot_tail(model, trace, "service", ax=tail)
km.plot_variance(model, trace, "gap", ax=sums)
km.plot_waits(model, trace, "service", ax=waits)
figure.savefig(ROOT / "docs" / "images" / "tutorial.png", dpi=85)
