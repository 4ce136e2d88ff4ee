import math

import numpy as np
import pytest
from cases import ARRIVALS, SERVICE, random_map, random_ph
from scipy.optimize import brentq

import kronmap as km

E = km.PH.exponential


@pytest.mark.parametrize("load", [0.01, 0.7, 0.9999])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_closed_forms(load, unit, rng):
    near = {"rel": 1e-9, "abs": 0}
    simple = km.queue(E(load / unit), E(1 / unit))
    assert [
        simple.population.mean(),
        simple.population.var(),
        simple.population.pmf(3),
    ] == pytest.approx([load / (1 - load), load / (1 - load) ** 2, (1 - load) * load**3], **near)
    assert simple.sojourn.ppf(0.99) == pytest.approx(unit * math.log(100) / (1 - load), **near)
    terms = [(4 * load) ** k / math.factorial(k) for k in range(5)]
    delayed = terms[4] / (1 - load) / (sum(terms[:4]) + terms[4] / (1 - load))
    several = km.queue(E(4 * load / unit), E(1 / unit), servers=4)
    assert [several.wait.sf(0), several.wait.mean()] == pytest.approx(
        [delayed, unit * delayed / (4 - 4 * load)], **near
    )
    ph = random_ph(rng, 3)
    assert km.queue(E(load / unit), ph.scaled(unit)).wait.mean() == pytest.approx(
        unit * load * ph.moment(2) / (2 - 2 * load), **near
    )
    gap = ph.scaled(1 / load)  # The root of (1 - transform(s)) / s = 1 loses no digits near 0.
    s = brentq(
        lambda s: gap.alpha @ np.linalg.solve(s * np.eye(3) - gap.A, np.ones(3)) - 1,
        0,
        1,
        xtol=1e-20,
        rtol=1e-15,
    )
    assert km.queue(gap.scaled(unit), E(1 / unit)).sojourn.mean() == pytest.approx(unit / s, **near)


@pytest.mark.parametrize("load", [0.5, 1, 30])
def test_a_finite_queue_loses_its_share(load):
    shares = float(load) ** np.arange(-200, 1) / (float(load) ** np.arange(-200, 1)).sum()
    result = km.queue(E(load), E(1), capacity=200)
    assert result.loss == pytest.approx(shares[-1], rel=1e-9, abs=0)
    assert result.sojourn.mean() == pytest.approx(
        shares @ np.arange(201) / (load * (1 - shares[-1]))
    )


@pytest.mark.parametrize(("arrivals", "service", "options"), [
    (SERVICE, SERVICE.scaled(0.6), {}),
    (SERVICE, SERVICE, {"capacity": 5}),
    (SERVICE, km.PH.coxian([4, 2], [0.5]), {"servers": 3}),
    (SERVICE, km.PH.erlang(2, 3), {"servers": 2, "capacity": 6}),
    (km.BatchMAP([[-3]], [[[1]], [[2]]]), SERVICE.scaled(0.4), {}),
    (km.PH([0.5], [[-1]]), km.PH([0.7], [[-2]]), {}),
])  # fmt: skip
def test_solutions_agree_with_the_simulator(arrivals, service, options):
    solved, simulated = (
        km.queue(arrivals, service, **options, method=m, rng=0, customers=2e6)
        for m in (None, "simulated")
    )
    assert (solved.method, simulated.method) == ("exact", "simulated")
    assert solved.wait.mean() == pytest.approx(simulated.wait.mean(), rel=2.5 * simulated.error)
    assert solved.sojourn.ppf(0.9) == pytest.approx(simulated.sojourn.ppf(0.9), rel=0.03)
    assert solved.population.pmf(range(4)) == pytest.approx(
        simulated.population.pmf(range(4)), abs=0.004
    )
    assert solved.loss == pytest.approx(simulated.loss, abs=0.003)


def test_blocks_need_not_be_markovian():
    work = km.concentrated(3, 0.8)
    assert km.queue(E(1), work).wait.mean() == pytest.approx(work.moment(2) / 0.4)
    assert km.queue(
        ARRIVALS, SERVICE.similar([[2, -1], [0.3, 0.7]])
    ).population.mean() == pytest.approx(2.740734757468)


def test_a_qbd_with_an_irregular_boundary():
    levels = km.QBD([[4]], [[-7]], [[3]], boundary=[([[-3]], [[3]], [[2]]), ([[-5]], [[3]], [[4]])])
    assert [levels.R[0, 0], levels.G[0, 0], levels.level(0)[0]] == pytest.approx([0.75, 1, 1 / 7])
    with pytest.raises(km.InvalidModelError, match="sums to"):
        km.QBD([[4]], [[-6]], [[3]])
    for unstable in (lambda: km.QBD([[1]], [[-2]], [[1]]), lambda: km.queue(E(1), E(1))):
        with pytest.raises(km.UnstableQueueError) as caught:
            unstable()
        assert caught.value.utilization == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [1, 1e4])
def test_the_projection_s_error_is_honest(rng, spread):
    sources = km.superpose(
        *(
            km.MAP.ipp(rng.uniform(1, 2), s, s * rng.uniform(0.3, 1))
            for s in np.geomspace(1, 1 / spread, 8)
        )
    )
    exact, near = (
        km.queue(sources, E(sources.rate() / 0.8), method=m, tol=1e-4)
        for m in ("exact", "projected")
    )
    assert abs(near.population.mean() / exact.population.mean() - 1) <= 10 * near.error <= 1e-3
    assert near.wait.isf(0.01) == pytest.approx(exact.wait.isf(0.01), rel=3e-3)


@pytest.mark.slow
def test_two_large_maps_are_projected_and_a_stall_is_reported(rng):
    a, s = random_map(rng, 22, 0.8), random_map(rng, 22)
    near = km.queue(a, s, tol=1e-4)
    assert near.method == "projected"
    assert (
        abs(near.population.mean() / km.queue(a, s, method="exact").population.mean() - 1)
        <= 10 * near.error
    )
    with pytest.warns(km.KronmapWarning, match="stalled"):
        km.queue(a, s, tol=1e-14, method="projected")
