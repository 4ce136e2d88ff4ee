import inspect
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import kronmap as km
from kronmap.planning.erlang import erlang_servers
from kronmap.planning.search import least
from kronmap.queues.keywords import PoolKeywords

E = km.PH.exponential


def poisson(rate, **more):
    return km.MDMAP(
        [km.Branches([1 / rate], [1])], km.Regimes([[1]], [[[1]]]), names=["gap"], **more
    )


@given(st.integers(-5, 90), st.integers(-20, 120), st.integers(1, 30))
def test_the_search_finds_the_least_from_any_guess(answer, guess, step):
    wanted = None if answer > 80 else max(answer, 3)
    assert least(lambda n: n >= answer, guess, step, 3, 80) == wanted


def test_a_target_on_the_loss_gives_erlang_b():
    law = stats.poisson(20)
    fewest = next(c for c in range(1, 99) if law.pmf(c) / law.cdf(c) <= 0.04)
    options = {"work": E(1), "target": 0.04, "customers": 300_000}
    sizing = km.size_queue(poisson(20), metric="abandoned", patience=0, **options)
    assert sizing.value == fewest
    assert sizing.achieved == pytest.approx(sizing.queue.abandoned)
    with pytest.raises(km.InvalidModelError, match="Raise the capacity"):
        km.size_queue(poisson(20), metric="loss", capacity=22, **options)
    with pytest.raises(km.InvalidModelError, match="without a patience"):
        km.size_queue(poisson(20), metric="abandoned", **options)


def test_those_who_give_up_miss_the_target():
    options = {"work": E(1), "target": 5, "metric": "wait", "patience": 1, "customers": 10**5}
    assert km.size_queue(poisson(20), quantile=0.9, **options).queue.abandoned <= 0.1
    with pytest.warns(km.KronmapWarning, match="of those who are served"):
        km.size_queue(poisson(20), quantile=None, **options)


def test_a_target_for_one_class_and_with_a_part_of_the_work(rng):
    columns = [rng.exponential(mean, 5000) for mean in (1, 2, 6)] + [rng.integers(2, size=5000)]
    trace = km.Trace(np.transpose(columns), ["gap", "read", "write", "k"], labels={"k": "ab"})
    options = {"work": {"read": 1, "write": 1}, "priority": ["b"]}

    def first_token(servers):
        waits = km.workload_queue(trace, servers=servers, **options).wait.values
        return np.quantile((waits + trace["read"])[trace["k"] == 0], 0.95, method="inverted_cdf")

    sizing = km.size_queue(
        trace, target=7, quantile=0.95, metric="wait", plus="read", only="a", **options
    )
    assert first_token(sizing.value - 1) > 7 >= first_token(sizing.value)
    assert sizing.achieved == pytest.approx(first_token(sizing.value))
    assert sizing.range[0] <= sizing.value <= sizing.range[1]
    with pytest.raises(km.InvalidModelError, match="work alone"):
        km.size_queue(trace, target=3, metric="wait", plus="read", **options)


@pytest.mark.slow
def test_the_range_holds_nine_stretches_of_ten(tmp_path):
    columns = [km.Branches([0.02, 0.2], [1, 1])]
    bursts = km.Regimes([[0.98, 0.02], [0.005, 0.995]], [np.eye(2)])
    km.save(km.MDMAP(columns, bursts, names=["gap"], fitted_rows=1500), tmp_path / "m.json")
    model = km.load(tmp_path / "m.json")
    options = {"work": E(1), "target": 1, "metric": "wait", "quantile": 0.95}
    traces = [model.generate(1500, rng=seed) for seed in range(80)]
    sizing = km.size_queue(model, trace=traces[0], customers=10**6, **options)
    needs = np.array([km.size_queue(t, rng=k, **options).value for k, t in enumerate(traces)])
    low, high = sizing.range
    assert (sizing.stretch, sizing.replayed) == (1500, needs[0])
    assert 0.8 < np.mean((low <= needs) & (needs <= high)) < 0.99
    assert sizing.error <= 1 < (high - low) / 8


def test_a_range_of_speeds_narrows_with_the_stretch():
    options = {"work": E(1), "target": 6, "vary": "speed", "servers": 2, "customers": 200_000}
    short, long = (km.size_queue(poisson(1, fitted_rows=n), **options) for n in (500, 8000))
    assert short.range[0] < long.range[0] < long.value < long.range[1] < short.range[1]


def test_erlang_c_agrees_with_the_exact_queue():
    rates = np.array([0, 3, 40.0])
    for quantile in (0.8, None):
        _, *found = erlang_servers(rates, 2 * rates, 0.3, quantile)
        for rate, servers in zip(rates[1:], found, strict=True):
            waits = [km.queue(E(rate), E(0.5), servers=c).wait for c in (servers - 1, servers)]
            worse, better = (w.ppf(quantile) if quantile else w.mean() for w in waits)
            assert better <= 0.3 < worse


@pytest.mark.slow
def test_staff_allows_for_the_backlog_that_an_hour_leaves():
    model = poisson(0.02, clock=km.Clock(4 * 3600, [1, 6, 1, 1]))
    options = {"work": E(1 / 1500), "target": 60, "quantile": 0.8, "customers": 300_000}
    schedule = km.staff(model, each=True, **options)
    assert schedule.servers[2] > 2 * schedule.servers[0]  # Though both have the same arrivals.
    trace = model.generate(duration="100d", rng=1, start=0)
    waits = km.workload_queue(trace, work=options["work"], servers=schedule, rng=1).wait.values
    hours = trace.times // 3600 % 4
    assert all(0.77 < np.mean(waits[hours == hour] <= 60) < 0.9 for hour in range(4))

    overall = km.staff(model, **options)
    result = km.workload_queue(trace, work=options["work"], servers=overall, rng=1)
    assert result.wait.cdf(60) == pytest.approx(0.8, abs=0.02)
    assert overall.server_hours() <= schedule.server_hours()


def test_staff_closes_an_empty_night_and_refuses_what_cannot_be_met():
    model = poisson(0.01, clock=km.Clock(86400, [0, 1, 1]))
    options = {"work": E(1 / 100), "customers": 50_000}
    trace = model.generate(duration="5d", start="2024-03-04", rng=0)
    for source in (model, trace):
        servers = km.staff(source, target=30, every="4h", **options).servers
        assert servers[1] == 0 < servers[2:].min()
    assert len(set(km.staff(poisson(0.01), target=30, **options).servers)) == 1
    with pytest.raises(km.InvalidModelError, match="work alone"):
        km.staff(model, target=30, metric="sojourn", **options)
    with pytest.raises(km.InvalidModelError, match="divide"):
        km.staff(model, target=30, every="7h", **options)


@pytest.mark.slow
def test_the_bank_is_staffed_from_its_first_two_weeks(data):
    with pytest.warns(km.KronmapWarning, match="3,835 request.s. gave up"):
        calls = km.read_trace(data / "bank-calls.txt.gz")
    model = km.fit(calls.between(None, "1999-02-15"), work="ser_time")
    schedule = km.staff(model, work="ser_time", target=20, quantile=0.8)
    with warnings.catch_warnings(action="ignore"):
        later = km.workload_queue(calls.between("1999-02-15"), work="ser_time", servers=schedule)
    assert len(schedule.servers) == 168
    assert later.wait.cdf(20) > 0.77


@pytest.mark.parametrize(("text", "level"), [
    ("wait:p80=0.5", {"target": 0.5, "metric": "wait", "quantile": 0.8}),
    ("median=0.8", {"target": 0.8, "quantile": 0.5}),
    ("wait:mean=0.1", {"target": 0.1, "metric": "wait", "quantile": None}),
    ("loss=2%", {"target": 0.02, "metric": "loss"}),
])  # fmt: skip
def test_a_target_as_text_is_that_of_its_keywords(rng, text, level):
    log = km.Trace(rng.exponential([0.1, 1], (3000, 2)), ["gap", "work"])
    found, wanted = (
        km.size_queue(log, work="work", capacity=30, **own) for own in ({"target": text}, level)
    )
    assert (found.servers, found.achieved) == (wanted.servers, wanted.achieved)


@pytest.mark.parametrize(
    "name", ["queue", "workload_queue", "size_queue", "staff", "sweep_queue", "plan"]
)
def test_every_function_of_a_pool_shows_its_keywords_and_names_a_misspelt_one(name):
    function = getattr(km, name)
    for keyword in PoolKeywords.__annotations__:
        assert keyword in inspect.signature(function).parameters
        assert f"\n    {keyword}: " in function.__doc__
    with pytest.raises(
        TypeError, match=f"{name} has no keyword 'capcity'. Did you mean 'capacity'"
    ):
        function(None, capcity=3)


def erlang_c_servers(load, target, share):
    """The fewest M/M/c servers, with a mean work of 1, for which so many wait at most `target`."""
    blocked = 1.0
    for servers in range(1, 999):
        blocked = load * blocked / (servers + load * blocked)
        delayed = blocked / (1 - load / servers * (1 - blocked))
        if servers > load and delayed * np.exp((load - servers) * target) <= 1 - share:
            return servers


def test_a_map_is_sized_staffed_and_planned_for_as_erlang_c_says():
    asked = {"work": km.PH.exponential(1), "target": "wait:p80=0.2", "arrival_scale": 2, "speed": 2}
    source = km.MAP.poisson(9)
    expected = erlang_c_servers(9, 0.4, 0.8)
    assert km.size_queue(source, **asked).servers == expected
    assert set(km.staff(source, **asked, every="12h").servers) == {expected}
    plan = km.plan(source, **asked, customers=600_000)
    assert plan.workload.count == 600_000
    assert (plan.servers, plan.replayed, plan.fit) == (expected, None, None)
    growth = plan.growth[1]
    assert growth.servers == growth.faster_arrivals == erlang_c_servers(18, 0.4, 0.8)


def test_tenants_are_saved_and_planned_for(tmp_path, command):
    parts = [
        km.MDMAP([[[-rate]], [[-1]]], np.ones((1, 1)), names=["gap", "work"]) for rate in (4, 5)
    ]
    km.save(km.superpose(*parts, labels=["web", "batch"]), tmp_path / "both.json")
    tenants = km.load(tmp_path / "both.json")
    assert (tenants.labels["source"], tenants.rate()) == (("web", "batch"), pytest.approx(9))
    assert command("sample both.json -n 3").startswith("gap,work,source")
    printed = command("plan both.json --work work --target wait:p80=0.4 --report plan.html")
    sentence = f"Plan {erlang_c_servers(9, 0.4, 0.8)} servers"
    assert sentence in printed
    assert sentence in (tmp_path / "plan.html").read_text()
