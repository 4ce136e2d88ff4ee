import numpy as np
import pytest
from cases import butools_queue, random_map

import kronmap as km

E = km.PH.exponential
SERVICES = {
    "a": km.PH.erlang(2, 3),
    "b": km.PH.hyper_erlang([0.7, 0.3], [1, 1], [2, 0.5]),
    "c": E(1),
}
RULES = [{}, {"priority": ["a", "b"]}, {"priority": ["a", "b"], "preemptive": True}]


def marked(rng, order):
    process = random_map(rng, order, 0.8)
    shares = rng.dirichlet(np.ones(3), (order, order))
    return km.MarkedMAP(process.D0, {k: process.D1 * shares[..., i] for i, k in enumerate("abc")})


@pytest.mark.parametrize("rules", [*RULES, {"priority": ["c"], "preemptive": True}], ids=str)
def test_classes_agree_with_the_simulator(rng, rules):
    arrivals = marked(rng, 3)
    solved, simulated = (
        km.queue(arrivals, SERVICES, method=method, customers=2 * 10**6, rng=0, **rules)
        for method in (None, "simulated")
    )
    assert solved.method == "exact"
    assert solved.population.mean() == pytest.approx(simulated.population.mean(), rel=0.03)
    assert solved.wait.ppf(0.9) == pytest.approx(simulated.wait.ppf(0.9), rel=0.03)
    for kind in ("wait_by_class", "sojourn_by_class"):
        for label, law in getattr(solved, kind).items():
            drawn = getattr(simulated, kind)[label]
            assert law.mean() == pytest.approx(drawn.mean(), rel=0.03)
            assert law.cdf([0, 0.5, 3]) == pytest.approx(drawn.cdf([0, 0.5, 3]), abs=0.006)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(("rules", "name"), [*zip(RULES, ["FCFS", "NPPR", "PRPR"], strict=True)])
def test_classes_agree_with_butools(rng, rules, name):
    pytest.importorskip("line_solver", reason="LINE is not installed")
    arrivals = marked(rng, 3)
    blocks = [np.matrix(D) for D in (arrivals.D0, *(arrivals.marks[k] for k in "cba"))]
    alphas = [np.matrix(SERVICES[k].alpha) for k in "cba"]
    phases = [np.matrix(SERVICES[k].A) for k in "cba"]
    wanted = butools_queue(name)(blocks, alphas, phases, "stMoms", 3)
    sojourns = km.queue(arrivals, SERVICES, **rules).sojourn_by_class
    assert [sojourns[k].moment([1, 2, 3]) for k in "cba"] == pytest.approx(
        np.array(wanted), rel=1e-8
    )


def test_the_highest_preemptive_class_sees_m_m_1():
    arrivals = km.MarkedMAP([[-0.9]], {"high": [[0.5]], "low": [[0.4]]})
    result = km.queue(arrivals, E(1), priority=["high"], preemptive=True, customers=10**5, rng=0)
    sojourn = result.sojourn_by_class["high"]
    assert sojourn.sf([0.1, 9]) == pytest.approx(np.exp([-0.05, -4.5]), rel=1e-7)
    assert sojourn.pdf(2) == pytest.approx(0.5 * np.exp(-1), rel=1e-6)
    assert sojourn.ppf(0.99) == pytest.approx(2 * np.log(100), rel=result.error)
    assert result.population.mean() == pytest.approx(9)
    with pytest.warns(km.KronmapWarning, match="few correct digits"):
        sojourn.sf(50)
    with pytest.warns(km.KronmapWarning, match="simulated"):
        assert result.population.pmf(0) == pytest.approx(0.1, abs=0.02)
