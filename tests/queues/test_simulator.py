import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from reference_simulator import Job, Reference
from scipy import stats

import kronmap as km
from kronmap.queues.sources import replayed

E = km.PH.exponential
SIMULATED = {"method": "simulated", "customers": 10**6, "rng": 1}
TWO_CLASSES = km.MarkedMAP([[-0.7]], {"gold": [[0.3]], "bulk": [[0.4]]})


def jobs_trace(rng, rows=300):
    columns = {
        "gap": rng.exponential(1, rows),
        "work": rng.exponential(1.1, rows),
        "size": rng.choice([1, 1, 2, 3], rows),
        "limit": rng.exponential(4, rows),
        "class": rng.integers(3, size=rows),
    }
    return km.Trace(np.column_stack([*columns.values()]), list(columns), labels={"class": "abc"})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*overloaded")
@hypothesis_settings(max_examples=150)
@given(
    seed=st.integers(0, 999),
    levels=st.sampled_from([[3], [4], [5, 0, 3, 4]]),
    capacity=st.sampled_from([None, 9]),
    discipline=st.sampled_from(["fcfs", "fcfs", "ps", "easy"]),
    slots=st.sampled_from([None, 2]),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_any_combination_agrees_with_a_slow_simulator(
    seed, levels, capacity, discipline, slots, flags
):
    is_impatient, is_ranked, preemptive, has_needs = flags
    preemptive &= is_ranked and discipline == "fcfs"
    has_needs = discipline == "easy" or (has_needs and discipline != "ps")
    assume(discipline != "ps" or slots or not (is_impatient or is_ranked))
    trace = jobs_trace(np.random.default_rng(seed))
    places = np.mean(levels) * (slots if slots and discipline != "ps" else 1)
    load = np.mean(trace["work"] * trace["size"] ** has_needs) / trace["gap"].mean()
    trace = trace.assign(work=trace["work"] * 0.9 * places / load)
    shared = {
        "capacity": capacity,
        "preemptive": preemptive,
        "discipline": discipline,
        "slots": slots,
    }

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(replayed, "PIECE", 64)
        result = km.workload_queue(
            trace,
            work="work",
            servers=levels[0] if len(levels) == 1 else km.Schedule(levels, 7.3),
            patience="limit" if is_impatient else None,
            priority=["c", "a"] if is_ranked else None,
            needs="size" if has_needs else None,
            **shared,
        )
    jobs = [
        Job(
            time,
            work,
            rank=[1, 2, 0][int(code)] * is_ranked,
            needs=int(size) if has_needs else 1,
            patience=limit if is_impatient else math.inf,
        )
        for time, (_, work, size, limit, code) in zip(
            np.cumsum(trace["gap"]), trace.values, strict=True
        )
    ]
    Reference(levels, 7.3, **shared).run(jobs)
    fates = np.array([job.fate for job in jobs])
    sojourns = np.array([job.end - job.arrival for job in jobs if job.fate == "served"])
    assert result.loss == pytest.approx(np.mean(fates == "lost"))
    assert result.abandoned == pytest.approx(np.mean(fates == "abandoned"))
    assert result.sojourn.values == pytest.approx(sojourns, abs=1e-8)
    in_b = trace["class"] == 1
    assert result.sojourn_by_class["b"].values == pytest.approx(sojourns[in_b[fates == "served"]])
    assert result.abandoned_by_class["b"] == pytest.approx(np.mean(fates[in_b] == "abandoned"))


def test_backfilling_by_hand():
    # The third job ends before the second's reservation; the fourth would delay it.
    jobs = km.Trace([[0, 10, 2], [1, 5, 4], [1, 3, 2], [4, 9, 1], [99, 1, 1]], ["gap", "run", "n"])
    options = {"work": "run", "needs": "n", "servers": 4}
    assert km.workload_queue(jobs, **options).wait.values.tolist() == [0, 9, 13, 9, 0]
    easy = km.workload_queue(jobs, discipline="easy", **options)
    assert easy.wait.values.tolist() == [0, 9, 0, 9, 0]
    assert easy.utilization == pytest.approx(56 / 105 / 4)


@pytest.mark.parametrize("feature", ["capacity", "patience", "priority", "preemptive", "sharing"])
def test_a_replay_agrees_with_ciw(rng, feature):
    ciw = pytest.importorskip("ciw", reason="Ciw is not installed")
    trace = jobs_trace(rng, 1500).assign(work=rng.exponential(2.6, 1500))
    times = np.cumsum(trace["gap"])
    ranked = feature in ("priority", "preemptive")
    classes = {"a": trace["class"] == 0, "rest": trace["class"] > 0}

    class Column(ciw.dists.Distribution):
        def __init__(self, name):
            self.name = name

        def sample(self, t=None, ind=None):
            return float(trace[self.name][ind.id_number - 1])

    class Gaps(ciw.dists.Distribution):
        def __init__(self, rows):
            self.left = [math.inf, *np.diff(times[rows], prepend=0)[::-1].tolist()]

        def sample(self, t=None, ind=None):
            return self.left.pop()

    theirs = {"capacity": {"queue_capacities": [2]}}.get(feature, {})
    if feature == "patience":
        theirs = {"reneging_time_distributions": {k: [Column("limit")] for k in classes}}
    if ranked:
        theirs = {"priority_classes": ({"a": 0, "rest": 1}, [feature == "preemptive" and "resume"])}
    if feature == "sharing":
        theirs = {"ps_thresholds": [3]}
    network = ciw.create_network(
        arrival_distributions={label: [Gaps(rows)] for label, rows in classes.items()},
        service_distributions={label: [Column("work")] for label in classes},
        number_of_servers=[math.inf if feature == "sharing" else 3],
        **theirs,
    )
    run = ciw.Simulation(network, node_class=ciw.PSNode if feature == "sharing" else None)
    run.simulate_until_max_time(10 * times[-1])
    ends = {r.id_number: r.exit_date for r in run.get_all_records() if r.record_type == "service"}

    ours = {
        "capacity": {"capacity": 5},
        "patience": {"patience": "limit"},
        "priority": {"priority": ["a"]},
        "preemptive": {"priority": ["a"], "preemptive": True},
        "sharing": {"discipline": "ps"},
    }
    result = km.workload_queue(trace, work="work", servers=3, **ours[feature])
    assert result.sojourn.values == pytest.approx([ends[k] - times[k - 1] for k in sorted(ends)])


def test_erlang_b_and_c():
    terms = stats.poisson(8).pmf(np.arange(11))
    blocked = terms[-1] / terms.sum()
    lossy = km.queue(E(8), km.PH.erlang(4, 4), servers=10, capacity=10, **SIMULATED)
    assert lossy.loss == pytest.approx(blocked, rel=0.02)
    hasty = km.queue(E(8), E(1), servers=10, patience=0, **SIMULATED)
    assert hasty.abandoned == pytest.approx(blocked, rel=0.02)

    waits = blocked / (1 - 0.8 * (1 - blocked))
    patient = km.queue(E(8), E(1), servers=5, slots=2, **SIMULATED)
    assert patient.wait.sf([0, 0.5]) == pytest.approx(waits * np.exp([0, -1]), rel=0.05)
    assert patient.population.mean() == pytest.approx(8 + 4 * waits, rel=0.02)


def test_erlang_a_beyond_full_load():
    present = np.arange(200)
    deaths = np.minimum(present, 10) + 0.5 * np.maximum(present - 10, 0)
    chances = np.append(1, np.cumprod(12 / deaths[1:]))
    chances /= chances.sum()
    result = km.queue(E(12), E(1), servers=10, patience=stats.expon(scale=2), **SIMULATED)
    assert result.abandoned == pytest.approx(0.5 * chances @ (present - 10).clip(0) / 12, rel=0.02)
    assert result.population.pmf([8, 14]) == pytest.approx(chances[[8, 14]], rel=0.03)


def test_the_priority_formulas_of_cobham():
    services = {"gold": km.PH.erlang(2, 2), "bulk": E(1)}
    gold_rest, all_rest = 0.3 * 1.5 / 2, 0.3 * 1.5 / 2 + 0.4
    waits = km.queue(TWO_CLASSES, services, priority=["gold"], **SIMULATED).wait_by_class
    assert waits["gold"].mean() == pytest.approx(all_rest / 0.7, rel=0.02)
    assert waits["bulk"].mean() == pytest.approx(all_rest / 0.7 / 0.3, rel=0.04)
    result = km.queue(TWO_CLASSES, services, priority=["gold"], preemptive=True, **SIMULATED)
    assert result.sojourn_by_class["gold"].mean() == pytest.approx(1 + gold_rest / 0.7, rel=0.02)
    assert result.sojourn_by_class["bulk"].mean() == pytest.approx(
        (1 + all_rest / 0.3) / 0.7, rel=0.04
    )


def test_processor_sharing_feels_only_the_mean_work():
    result = km.queue(E(0.6), km.PH.erlang(6, 6), discipline="ps", customers=10**6, rng=1)
    assert result.sojourn.mean() == pytest.approx(1 / 0.4, rel=0.02)
    assert result.population.pmf([0, 1]) == pytest.approx([0.4, 0.24], rel=0.02)


def test_a_process_of_service_stands_still_for_those_who_are_lost():
    service = km.MAP.mmpp([[-0.01, 0.01], [0.01, -0.01]], [0.2, 5])
    exact = km.queue(E(1), service, capacity=3)
    assert km.queue(E(1), service, capacity=3, **SIMULATED).loss == pytest.approx(
        exact.loss, rel=0.04
    )


def test_a_histogram_gives_what_the_single_values_do():
    columns = [km.Branches([1.0], [1]), km.Branches([0.5, 1.5], [np.inf, 3])]
    model = km.MDMAP(columns, km.Regimes([[1]], [[[1]], [[0.5, 0.5]]]))
    sojourn = km.workload_queue(model, work=1, servers=2, customers=200_000, rng=0).sojourn
    values = sojourn.values
    assert sojourn.ppf(0.2) == 0.5
    assert sojourn.ppf([0.6, 0.99]) == pytest.approx(np.quantile(values, [0.6, 0.99]), rel=1e-3)
    assert sojourn.sf([0.5, 2]) == pytest.approx([np.mean(values > x) for x in (0.5, 2)], abs=1e-3)
    assert sojourn.moment([1, 2, 3]) == pytest.approx([np.mean(values**k) for k in (1, 2, 3)], 1e-4)


def test_memory_does_not_grow_with_the_run():
    def peak(customers):
        tracemalloc.start()
        km.workload_queue(model, work=1, servers=3, patience=2, customers=customers, rng=0)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    model = km.correlated_exponential(0.3, means=(1, 2))
    peak(10**5)
    assert peak(3 * 10**6) < 1.2 * peak(2 * 10**5)


def test_a_window_inherits_the_backlog_before_it():
    times = np.datetime64("2024-03-04T08:00", "ns") + np.arange(144) * np.timedelta64(30, "m")
    work = np.where(np.arange(144) % 48 == 1, 10_000.0, 60.0)
    trace = km.Trace(np.column_stack([np.full(144, 1800.0), work]), ["gap", "w"], times=times)
    whole = km.workload_queue(trace, work="w").wait.values
    hour = trace.during(hours=(9, 10))
    assert km.workload_queue(hour, work="w").wait.values.tolist() == [8200, 6460] * 3
    later = trace.between("2024-03-04T09:00")
    assert np.array_equal(km.workload_queue(later, work="w").wait.values, whole[2:])
    assert km.workload_queue(trace[2:], work="w").wait.values[0] == 0
    with pytest.warns(km.KronmapWarning, match="starts empty"):
        km.workload_queue(hour.assign(w=1.0), work="w")


def test_copies_and_tenants_are_superpositions():
    gap = np.diag([-0.2, -4.0])
    model = km.MDMAP([gap], [[0.8, 0.2], [0.05, 0.95]], names=["gap"])
    exact = km.queue(km.superpose(*[model.to_map()] * 3), E(1), servers=4).wait.mean()
    options = {"work": E(1), "servers": 4, "customers": 10**6, "rng": 2}
    assert km.workload_queue(model, copies=3, **options).wait.mean() == pytest.approx(
        exact, rel=0.05
    )
    tenants = km.superpose(model, model, model, labels=["x", "y", "z"])
    shared = km.workload_queue(tenants, **options)
    assert shared.wait_by_class["y"].mean() == pytest.approx(exact, rel=0.05)
    faster = km.workload_queue(model, arrival_scale=3, **options)
    assert faster.wait.mean() > 1.1 * exact

    trace = model.generate(300_000, rng=0)
    assert km.workload_queue(trace, copies=3, **options).wait.mean() == pytest.approx(
        exact, rel=0.1
    )
    for source in (model, trace):
        busy = km.workload_queue(source, copies=1.5, **options | {"servers": 99}).population.mean()
        assert busy == pytest.approx(1.5 / model.mean()[0], rel=0.03)


def test_tenants_sample_and_generate():
    def tenant(rate, labels, **more):
        columns = [km.Branches([0, 1], [np.inf] * 2, labels=labels), km.Branches([1 / rate], [1])]
        return km.MDMAP(
            columns, km.Regimes([[1]], [[[1, 0]], [[1]]]), names=["kind", "gap"], **more
        )

    night = km.Clock(86400, [1, 0])
    tenants = km.superpose(tenant(0.01, ["a", "b"], clock=night), tenant(0.03, ["c", "a"]))
    assert tenants.names == ("gap", "kind", "source")
    assert tenants.sample(10**5, rng=0)[:, 0].mean() == pytest.approx(25, rel=0.02)
    trace = tenants.generate(duration="10d", start="2024-03-04T06:00", rng=0)
    assert trace["source"].mean() == pytest.approx(0.75, abs=0.01)
    assert set(trace.to_polars().select("source", "kind").rows()) == {("0", "a"), ("1", "c")}
    assert trace.during(hours=(12, 24))["source"].min() == 1


def test_a_schedule_follows_the_clock_at_any_scale():
    model = km.MDMAP([[[-0.01]]], np.ones((1, 1)), names=["gap"], clock=km.Clock(86400, [0, 1]))
    options = {"work": E(1 / 20), "customers": 10**5, "patience": 0, "rng": 0}
    afternoons = km.Schedule([0, 30], "12h")
    trace = model.generate(duration="21d", start="2024-03-04T17:00", rng=0)
    for source, growth in ((model, "arrival_scale"), (model, "copies"), (trace, "copies")):
        result = km.workload_queue(source, servers=afternoons, **{growth: 2.5}, **options)
        assert result.abandoned < 0.03
    assert km.workload_queue(trace, servers=km.Schedule([30, 0], "12h"), **options).abandoned == 1
    with pytest.warns(km.KronmapWarning, match="From 12:00, work arrives for 2.* there are 1"):
        km.workload_queue(trace, work=E(1 / 110), servers=km.Schedule([9, 1], "12h"), rng=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"preemptive": True}, "needs a priority"),
        ({"discipline": "easy"}, "needs `needs`"),
        ({"discipline": "lifo"}, "must be"),
        ({"discipline": "ps", "needs": "size"}, "holds no server"),
        ({"discipline": "ps", "patience": 3}, "starts at once"),
        ({"priority": ["a", "d"]}, "No class is named 'd'"),
        ({"needs": "size", "servers": 2, "speed": 9}, "needs 3 servers"),
        ({"capacity": 2}, "counts those in service"),
        ({"patience": -1}, "patience must be"),
        ({"servers": km.Schedule([9]), "arrival_scale": 2}, "Use copies"),
    ],
)
def test_nonsense_is_refused_with_its_reason(rng, options, words):
    with pytest.raises(km.InvalidModelError, match=words):
        km.workload_queue(jobs_trace(rng), **{"work": "work", "servers": 4} | options)


def test_unused_processors_are_noted():
    trace = km.Trace([[9, 1, 4], [9, 2, 8]], ["gap", "run", "processors"])
    with pytest.warns(km.KronmapWarning, match="--needs processors"):
        km.workload_queue(trace, work="run")


def test_a_refusal_for_size_names_the_simulation():
    with pytest.raises(km.TooLargeError, match='method="simulated"'):
        km.queue(E(1), E(1), servers=10**9)
