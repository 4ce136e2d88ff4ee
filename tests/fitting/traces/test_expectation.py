import numpy as np
import pytest

import kronmap as km
from kronmap.fitting.traces.data import LocalData
from kronmap.fitting.traces.em.expectation import Anchors
from kronmap.fitting.traces.em.starts import Recipe, start
from kronmap.fitting.traces.study import lay_out


def test_every_row_is_counted_though_one_is_impossible(rng):
    data = LocalData(km.Trace(rng.exponential(size=(300, 1))))
    shapes = lay_out(data, {}, None)
    model = start(data.sample.values, shapes, Recipe(clusters=2), 0)
    model.P[:] = np.eye(2)
    must_switch = Anchors(np.arange(300) // 150, np.eye(2))
    counts, _ = data.rows(shapes).expect(model, None, must_switch)
    assert np.isfinite(counts.loglik)
    assert counts.mixes[0].sum() == pytest.approx(300)
