import numpy as np
import pytest

import kronmap as km
from kronmap.fitting.traces.data import LocalData
from kronmap.fitting.traces.em.starts import Recipe, start
from kronmap.fitting.traces.study import lay_out


def test_every_row_is_counted_though_one_is_impossible(rng):
    values = np.repeat([[0.0] * 16, [1.0] * 16], 150, axis=0)
    data = LocalData(km.Trace(values))
    shapes = lay_out(data, {}, None)
    model = start(values, shapes, Recipe(clusters=2), 0)
    model.P[:] = np.eye(2)  # It never switches, and each regime has only one of the values.
    for mix in model.mixes:
        mix[:] = np.eye(2)
    counts, _ = data.rows(shapes).expect(model, None)
    assert np.isfinite(counts.loglik)
    assert counts.flows.sum() == pytest.approx(300)
