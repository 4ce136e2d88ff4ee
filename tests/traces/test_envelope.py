import numpy as np
import pytest
from scipy.stats import poisson

from kronmap.traces.statistics.envelope import (
    BUCKET_FLOOR,
    DRAINS,
    envelope_of,
    spans_of,
    window_amounts,
)
from kronmap.traces.statistics.questions import Questions


def test_poisson_arrivals_have_their_closed_forms(rng):
    gaps, work = rng.exponential(size=(2, 150_000))
    found = envelope_of(gaps, [work])
    assert np.exp(found.buckets[0, :, 0]) - BUCKET_FLOOR == pytest.approx(
        1 / (np.array(DRAINS) - 1), rel=0.1
    )
    spans = spans_of(len(gaps))
    assert window_amounts(found, spans)[0, :6, 2] == pytest.approx(
        poisson.ppf(0.99, spans[:6]), rel=0.12
    )


def test_the_loss_is_erlang_s(rng):
    loss = Questions().answers(*rng.exponential(size=(2, 400_000)))[6] - 0.005
    assert loss == pytest.approx(poisson.pmf(16, 9.6) / poisson.cdf(16, 9.6), rel=0.06)
