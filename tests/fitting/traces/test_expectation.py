import numpy as np
import pytest
import scipy.stats

import kronmap as km
from kronmap.fitting.traces.data import LocalData
from kronmap.fitting.traces.em.starts import Labelling, start
from kronmap.fitting.traces.problem import lay_out


def test_every_row_is_counted_though_one_is_impossible(rng):
    values = np.repeat([[0.0] * 16, [1.0] * 16], 150, axis=0)
    data = LocalData(km.Trace(values))
    shapes = lay_out(data, {}, None)
    model = start(values, shapes, Labelling(clusters=2), 0)
    model.P[:] = np.eye(2)  # It never switches, and each regime has only one of the values.
    for mix in model.mixes:
        mix[:] = np.eye(2)
    counts, _ = data.rows(shapes).expect(model, None)
    assert np.isfinite(counts.loglik)
    assert counts.flows.sum() == pytest.approx(300)


@pytest.mark.parametrize(("columns", "regimes"), [(2, 5), (70, 30)])
def test_the_counts_are_those_of_the_plain_recursions(rng, columns, regimes):
    values = rng.gamma(3, size=(1000, columns))
    data = LocalData(km.Trace(values))
    shapes = lay_out(data, {}, None)
    model = start(values, shapes, Labelling(clusters=regimes), 0)
    counts, _ = data.rows(shapes).expect(model, None)

    scaled = values / [shape.unit for shape in shapes]
    branches = [
        scipy.stats.gamma.pdf(x[:, None], orders, scale=means / orders)[:, None] * mix
        for x, means, orders, mix in zip(
            scaled.T, model.means, model.orders, model.mixes, strict=True
        )
    ]
    emissions = np.prod([own.sum(axis=2) for own in branches], axis=0)
    before, after = np.ones((2, *emissions.shape)) / len(model.P)
    for t in range(1, 1000):
        before[t] = before[t - 1] * emissions[t - 1] @ model.P / (before[t - 1] @ emissions[t - 1])
        after[-t - 1] = model.P @ (emissions[-t] * after[-t]) / (emissions[-t] @ after[-t])
    assert counts.loglik == pytest.approx(np.log(np.vecdot(before, emissions)).sum())
    posterior = before * emissions * after
    posterior /= posterior.sum(axis=1, keepdims=True)
    shares = posterior[..., None] * branches[-1] / branches[-1].sum(axis=2, keepdims=True)
    assert counts.mixes[-1] == pytest.approx(shares.sum(axis=0), abs=1e-7)
    assert counts.sums[-1].logs == pytest.approx(np.log(scaled[:, -1]) @ shares.sum(axis=1))
