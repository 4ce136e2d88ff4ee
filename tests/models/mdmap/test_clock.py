import numpy as np
import pytest
from cases import ROOT
from hypothesis import given
from hypothesis import strategies as st

import kronmap as km
from kronmap.models.mdmap.clock import TimeChange

STORED = ROOT / "tests" / "fixtures" / "version-2" / "clock.json"


def poisson(clock):
    return km.MDMAP(
        [km.Branches([1.0], [1])], km.Regimes([[1]], [[[1]]]), names=["gap"], clock=clock
    )


@given(st.integers(0, 10**6))
def test_even_time_turns_back_into_real_time(seed):
    rng = np.random.default_rng(seed)
    change = TimeChange(km.Clock(10, rng.random(7) + 0.01))
    gaps = rng.lognormal(0, 2, 50)
    real, _ = change.real_gaps(0.0, gaps)
    assert change.even_gaps(np.cumsum(real), real) == pytest.approx(gaps, rel=1e-6)


def test_the_likelihood_is_that_of_a_poisson_process_with_a_changing_rate():
    trace = km.Trace([3.0, 4.0, 5.0], ["gap"], times=[3, 7, 12])
    exact = np.log(0.5 * 1.5 * 0.5) - (5 * 0.5 + 5 * 1.5 + 2 * 0.5)
    assert poisson(km.Clock(10, [1, 3])).loglik(trace) == pytest.approx(exact)


def test_a_night_without_arrivals_shows_in_the_gap_s_variance():
    model = poisson(km.Clock(2000, [1, 0]))
    # Gaps have the mean 0.5 by day, and one in 2,000 holds the night as well.
    assert model.marginal(0).moment(2) == pytest.approx(0.5 + 1002_000 / 2000, rel=0.02)
    assert (model.generate(5000, start=0, rng=0).times % 2000 < 1000).all()


def test_a_stored_clock_tells_the_time():
    assert km.load(STORED).clock.rate("2024-01-01T15:00") == 1.5


def test_a_clock_must_suit_the_columns():
    with pytest.raises(km.InvalidModelError, match="no continuous column"):
        poisson(km.Clock(10, [1, 3], scales={"size": [1, 1]}))


def test_a_stored_model_knows_the_length_of_its_trace():
    model = km.load(STORED.with_name("fitted.json"))
    assert (model.fitted_rows, model.mean()[0], model.clock) == (1234, 2, None)


def test_joint_moments_over_whole_cycles_are_those_of_a_sample():
    columns = [km.Branches([1.0], [1]), km.Branches([2.0], [2])]
    clock = km.Clock(500, [0.5, 1.5], scales={"size": [1.6, 0.8]})
    model = km.MDMAP(columns, km.Regimes([[1]], [[[1]], [[1]]]), names=["gap", "size"], clock=clock)
    gaps, sizes = model.sample(400_000, rng=1).T
    lagged = np.mean(gaps[:-1] * sizes[1:])
    assert model.joint_moment("gap", "size", lag=1) == pytest.approx(lagged, rel=0.02)


def test_whole_gaps_under_a_clock_keep_their_rate():
    gap = km.Branches([0.4], [1], whole=True)
    clock = km.Clock(500, [0.5, 1.5])
    model = km.MDMAP([gap], km.Regimes([[1]], [[[1]]]), names=["gap"], clock=clock)
    gaps = model.sample(200_000, rng=1)[:, 0]
    assert not (gaps % 1).any()
    assert gaps.mean() == pytest.approx(0.4, rel=0.02)
