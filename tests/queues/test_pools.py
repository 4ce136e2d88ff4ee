"""Resources, own queues, retries, batching and push-out, beside independent answers."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from reference_farm import Customer, Farm
from scipy.optimize import brentq

import kronmap as km
from kronmap.queues.sources import replayed
from kronmap.queues.sources.workload import fixed_seed

E = km.PH.exponential
COSTS = {
    "prompt": "read",
    "output": "made",
    "step": 0.11,
    "per_prompt_token": 0.01,
    "per_request": 0.03,
}
RUN = {"customers": 10**6, "rng": 0}


def jobs(seed, rows=150):
    rng = np.random.default_rng(seed)
    columns = {
        "gap": rng.exponential(1, rows),
        "work": rng.exponential(3.5, rows),
        "cores": rng.choice([1, 2, 3, 4], rows),
        "memory": rng.uniform(0, 10, rows),
        "read": rng.integers(1, 100, rows),
        "made": rng.integers(1, 30, rows),
        "limit": rng.exponential(4, rows),
        "class": rng.integers(3, size=rows),
    }
    return km.Trace(np.column_stack([*columns.values()]), list(columns), labels={"class": "abc"})


@pytest.mark.filterwarnings("ignore::kronmap.KronmapWarning")
@hypothesis_settings(max_examples=300)
@given(
    seed=st.integers(0, 999),
    levels=st.sampled_from([[1], [3], [5, 0, 3, 4]]),
    kind=st.sampled_from(["plain", "resources", "batching", "ps"]),
    dispatch=st.sampled_from([None, "random", "round_robin", "least", "two_choices"]),
    slots=st.sampled_from([None, 2]),
    flags=st.tuples(*[st.booleans()] * 7),
)
def test_any_combination_agrees_with_a_plain_simulator(seed, levels, kind, dispatch, slots, flags):
    is_impatient, is_ranked, preemptive, is_bounded, push_out, retries, is_unlike = flags
    own_queues = dispatch or ("least" if kind == "batching" else None)
    pool = {
        "capacity": 10 if is_bounded else None,
        "preemptive": preemptive and is_ranked and kind == "plain",
        "push_out": push_out and is_ranked and is_bounded and not own_queues,
        "retry": km.Retry(attempts=3, backoff=1.3, jitter=0.5)
        if retries and (is_bounded or is_impatient)
        else None,
        "batching": km.Batching(**COSTS, memory=200) if kind == "batching" else None,
    }
    assume(kind != "ps" or (dispatch and (slots or not (is_impatient or is_ranked))))
    is_counted = kind == "plain" and not dispatch and not is_unlike  # No particular server leaves.
    assume(not is_counted or len(levels) == 1)
    trace = jobs(seed)
    speeds = np.resize([2, 1, 0.5] if is_unlike else [1], max(levels)).tolist()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(replayed, "PIECE", 32)
        result = km.workload_queue(
            trace,
            work=None if kind == "batching" else "work",
            servers=levels[0] if len(levels) == 1 else km.Schedule(levels, 7.3),
            speed=speeds if is_unlike else 1,
            patience="limit" if is_impatient else None,
            priority=["a", "b"] if is_ranked else None,
            resources={"cores": 4, "memory": 12} if kind == "resources" else None,
            discipline="ps" if kind == "ps" else "fcfs",
            dispatch=dispatch,
            slots=slots,
            rng=seed,
            **pool,
        )
    customers = [
        Customer(
            time,
            work,
            int(code) * is_ranked,
            limit if is_impatient else math.inf,
            {"resources": (cores, memory), "batching": (read + made,)}.get(kind, ()),
            read,
            made,
            number,
        )
        for number, (time, (_, work, cores, memory, read, made, limit, code)) in enumerate(
            zip(np.cumsum(trace["gap"]).tolist(), trace.values.tolist(), strict=True)
        )
    ]
    Farm(
        speeds if dispatch == "round_robin" else sorted(speeds, reverse=True),
        levels,
        7.3,
        {"resources": (4, 12), "batching": (200,)}.get(kind, ()),
        slots or (1 if kind == "plain" else math.inf),
        own_queues,
        shares=kind == "ps",
        seed=fixed_seed(seed),
        **pool | {"capacity": pool["capacity"] or math.inf},
    ).run(customers)
    served = [own for own in customers if own.fate == "served"]
    assert result.loss == pytest.approx(np.mean([own.fate == "lost" for own in customers]))
    assert result.attempts == pytest.approx(np.mean([own.attempts for own in customers]))
    assert result.sojourn.values == pytest.approx(
        [own.end - own.arrival for own in served], abs=1e-7
    )
    if kind == "batching":
        assert result.first_token.values == pytest.approx(
            [c.first_token - c.arrival for c in served]
        )
        gaps = [(c.end - c.first_token) / (c.output - 1) for c in served if c.output > 1]
        assert result.token_gap.values == pytest.approx(gaps)


def test_first_fit_among_many_servers_agrees_too():
    trace = jobs(0, 1200)
    trace = trace.assign(work=45 * trace["work"])
    result = km.workload_queue(
        trace, work="work", servers=100, resources={"cores": 5, "memory": 12}
    )
    rows = zip(np.cumsum(trace["gap"]).tolist(), trace.values.tolist(), strict=True)
    customers = [Customer(time, row[1], amounts=row[2:4]) for time, row in rows]
    Farm([1] * 100, [100], sizes=(5, 12), slots=math.inf).run(customers)
    assert result.wait.mean() > 1
    assert result.sojourn.values == pytest.approx([own.end - own.arrival for own in customers])


def test_random_routing_gives_each_server_a_poisson_stream():
    result = km.queue(km.MAP.poisson(5.6), E(1), servers=8, dispatch="random", **RUN)
    assert result.wait.mean() == pytest.approx(0.7 / 0.3, rel=result.error)


def test_a_round_robin_gives_each_server_erlang_gaps():
    result = km.queue(km.MAP.poisson(3.2), E(1), servers=4, dispatch="round_robin", **RUN)
    busy = brentq(lambda s: (3.2 / (3.2 + 1 - s)) ** 4 - s, 0, 0.99)  # GI/M/1.
    assert result.wait.mean() == pytest.approx(busy / (1 - busy), rel=result.error)


def test_two_choices_among_a_thousand_reach_the_mean_field_limit():
    result = km.queue(km.MAP.poisson(900), E(1), servers=1000, dispatch="two_choices", rng=0)
    limit = sum(0.9 ** (2**k - 2) for k in range(1, 20))
    assert result.sojourn.mean() == pytest.approx(limit, rel=result.error)


def test_after_long_pauses_retries_are_a_poisson_stream():
    def blocked(load):
        return load**5 / 120 / sum(load**k / math.factorial(k) for k in range(6))

    chance = brentq(lambda b: blocked(4 * (1 + b + b * b)) - b, 0, 1)
    retry = km.Retry(attempts=3, backoff=500, jitter=1)
    result = km.queue(km.MAP.poisson(4), E(1), servers=5, capacity=5, retry=retry, **RUN)
    assert result.loss == pytest.approx(chance**3, rel=result.error)
    assert result.attempts == pytest.approx(1 + chance + chance**2, rel=0.01)


def test_sizing_notices_an_overload_that_retries_hide():
    pool = {"work": E(1), "patience": 1, "retry": km.Retry(attempts=5000, backoff=2000, factor=1)}
    asked = partial(km.size_queue, km.MAP.poisson(10.5), **pool, customers=200_000)
    assert asked(target="loss=0.1%").servers > 10.5
    with pytest.raises(km.UnstableQueueError, match="lasting overload"):
        km.workload_queue(km.MAP.poisson(10.5), **pool, servers=9, customers=200_000)


def test_a_higher_class_that_pushes_out_sees_only_itself():
    classes = km.MarkedMAP([[-3]], {"gold": [[1]], "bulk": [[2]]})
    result = km.queue(classes, E(1), servers=2, capacity=2, priority=["gold"], push_out=True, **RUN)
    assert result.loss_by_class["gold"] == pytest.approx(0.5 / 2.5, rel=0.02)
    assert result.loss == pytest.approx(4.5 / 8.5, rel=0.01)


def test_the_resource_that_binds_strands_the_other():
    log = km.Trace([[0, 10, 1, 8], [0, 10, 1, 8], [20, 0, 1, 1]], ["gap", "run", "cores", "memory"])
    result = km.workload_queue(log, work="run", resources={"cores": 4, "memory": 10})
    assert result.wait.values.tolist() == [0, 10, 0]
    assert result.binding == "memory"
    assert result.resources["cores"] == pytest.approx((0.25, 0.75 / 2))
    assert result.resources["memory"] == pytest.approx((0.8, 0.2 / 2))


def test_jobs_that_pack_badly_are_an_overload_below_a_utilization_of_one():
    model = km.MDMAP(
        [km.Branches([0.8], [1]), km.Branches([1], [1]), km.Branches([6], [np.inf])],
        np.ones((1, 1)),
        names=["gap", "run", "cores"],
    )
    sizing = km.size_queue(model, work="run", resources={"cores": 10}, target="wait:p50=100", **RUN)
    assert sizing.servers == 2


@pytest.mark.parametrize(
    ("pool", "words"),
    [
        ({"retry": km.Retry(attempts=2, backoff=1)}, "attempt can fail"),
        ({"push_out": True, "capacity": 5}, "and a priority"),
        ({"dispatch": "best"}, "two_choices"),
        ({"dispatch": "least", "needs": "cores"}, "runs on one server"),
        ({"resources": {"cores": 2}}, "2 times the 'cores'"),
        ({"resources": {"gpus": 2}}, "no column 'gpus'"),
        ({"speed": [2, 1], "servers": 3}, "3 servers, but 2 speeds"),
        ({"speed": [2, 1], "discipline": "ps"}, "Give a dispatch"),
        ({"batching": km.Batching(**COSTS)}, "its costs set the work"),
        (
            {"patience": 1, "retry": km.Retry(attempts=2, backoff="1s")},
            "unit of the gaps is unknown",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::kronmap.KronmapWarning")
def test_a_combination_without_sense_is_refused(pool, words):
    with pytest.raises(km.KronmapError, match=words):
        km.workload_queue(jobs(0), work="work", **pool)


@pytest.mark.parametrize(
    ("flags", "pool", "target"),
    [
        (
            "--work work --resources cores=4,memory=12",
            {"work": "work", "resources": {"cores": 4, "memory": 12}},
            "wait:p90=1",
        ),
        (
            "--work work --speed 2,1 --dispatch two-choices",
            {"work": "work", "speed": [2, 1], "dispatch": "two_choices"},
            "p90=9",
        ),
        (
            "--work work --patience 1 --retry attempts=2,backoff=3",
            {"work": "work", "patience": 1, "retry": km.Retry(attempts=2, backoff=3)},
            "loss=1%",
        ),
        (
            "--batching " + ",".join(f"{k}={v}" for k, v in COSTS.items()),
            {"batching": km.Batching(**COSTS)},
            "first_token:p90=1.4",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::kronmap.KronmapWarning")
def test_the_command_line_and_a_plan_take_each_mechanism(command, flags, pool, target):
    log = jobs(1, 1500)
    km.write_trace(log, "log.csv")
    needed = km.size_queue(log, target=target, **pool).servers
    assert needed > 1
    assert command(f"queue log.csv {flags} --target {target} --json")["rows"][0]["value"] == needed
    assert "server(s)" in command(f"queue log.csv {flags} --servers 2") or "speed" in flags
    plan = command(f"plan log.csv {flags} --target {target} --customers 30000")
    assert f") needs {needed}." in plan.replace("\n", " ")


@pytest.mark.slow
def test_a_schedule_of_replicas_meets_its_target():
    log = km.example_trace(20_000, days=4)
    log = log.assign(read=log["bytes"], made=np.random.default_rng(0).geometric(0.01, len(log)))
    pool = {"batching": km.Batching(**COSTS | {"step": "300ms"}, memory=10**5), "slots": 4}
    schedule = km.staff(log, target="first_token:p90=90s", every="6h", **pool)
    assert km.workload_queue(log, servers=schedule, **pool).first_token.ppf(0.9) <= 90
    assert schedule.servers[2] > schedule.servers[0]
