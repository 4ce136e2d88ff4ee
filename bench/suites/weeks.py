"""Plans for every week of the public logs, beside a replay and Erlang C on a forecast."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from os import environ

import numpy as np
from measuring import DATA, table

import kronmap as km
from kronmap.planning.erlang import chance_of_waiting
from kronmap.planning.futures.needs import need_of, range_of
from kronmap.planning.questions import CUSTOMERS, Asked, LogQuestion
from kronmap.planning.search import Dimensions, least
from kronmap.queues.rules import Rules
from kronmap.queues.sources.columns import NamedColumns

# For each log: its counts, if it has those; and its work. The emergency log has none.
DEVELOPED_ON = {
    "bank-calls.txt.gz": (None, "ser_time"),
    "green-taxi.parquet": (None, "duration"),
    "genai-requests.csv.gz": (None, "exec_time_seconds"),
    "nasa-ipsc.swf.gz": (None, "run_time"),
    "ev-charging.csv.gz": (None, "Duration_hours"),
    "short-stay.csv.gz": (None, "duration"),
    "call-intervals.csv": ("Call Volume", "CCT"),
    "emergency-counts.csv.gz": ("n_attendance", km.PH.exponential(1 / 10_800)),
}
HELD_OUT = {
    "bike-trips.csv.gz": (None, "Trip Duration"),
    "incidents.zip": (None, "resolved_at_duration"),
}
LOGS = DEVELOPED_ON | HELD_OUT
SHARE = 0.95  # Of the requests, which wait at most a tenth of the mean work.
CONFIDENCE = 0.9
PAST_WEEKS = 4
FEWEST_ROWS = 30
METHODS = ("kronmap", "replay", "replay + 20 %", "Erlang C")


def question(trace, work, target):
    asked = Asked(
        NamedColumns(work), Rules(), Dimensions(), target, "wait", SHARE, None, CUSTOMERS, None
    )
    return LogQuestion.of(trace, asked, "auto", None)


@cache
def whole(name):
    counts, work = LOGS[name]
    return question(km.read_trace(DATA / name, counts=counts), work, 1).history


def origins(name):
    """Return the midnights that have two weeks before them, and one after."""
    log = whole(name)
    first = np.floor(log.start / log.day + 0.2) * log.day + 2 * log.week
    times = np.arange(first, log.end - 0.96 * log.week, log.week)
    return [t for t in times if log.count(t - PAST_WEEKS * log.week, t) >= FEWEST_ROWS]


def rows(name, first, last):
    log = whole(name)
    return log.trace[slice(*np.searchsorted(log.times, [first, last]))]


def erlang_c(log, end, mean_work, target):
    """Forecast each hour's arrivals by MSTL, and find the fixed pool that is on target overall."""
    from statsforecast.models import MSTL

    hour = log.day / 24
    edges = end - hour * np.arange(int((end - log.start) / hour + 0.5), -1, -1)
    counts, _ = log.amounts(edges[:-1], edges[1:])
    expected = MSTL(season_length=[24, 168]).forecast(counts, 168)["mean"].clip(1e-6)

    def late(servers, load):
        if load >= servers:
            return 1.0
        return chance_of_waiting(servers, load) * np.exp((load - servers) * target / mean_work)

    def meets(servers):
        shares = [late(servers, load) for load in expected / hour * mean_work]
        return np.average(shares, weights=expected) <= 1 - SHARE

    return least(meets, 1, 1, 1, 2**30)


def week(name, time):
    """Return the need of the week from a time on, the range, the source, and each method's plan."""
    warnings.simplefilter("ignore")
    length, work = whole(name).week, LOGS[name][1]
    first = time - PAST_WEEKS * length
    arrivals, amount = whole(name).amounts(first, time)
    target = 0.1 * amount / arrivals
    past = question(rows(name, first, time), work, target)
    ahead = past.foreseen(length, CONFIDENCE, lambda *_: None).horizon
    later = question(rows(name, first, time + length), work, target).history
    log = past.history
    replayed = need_of(log.replay(log.start, log.end))
    plans = (
        ahead.needed,
        replayed,
        np.ceil(1.2 * replayed),
        erlang_c(log, time, amount / arrivals, target),
    )
    return (
        need_of(later.replay(time, time + length)),
        *range_of(ahead.needs),
        ahead.source != "log",
        *plans,
    )


def summary(found):
    need, low, high, modelled, *plans = np.array(found, float).T
    errors = np.log(np.array(plans) / need)
    losses = np.maximum((1 - CONFIDENCE) * errors, -CONFIDENCE * errors).mean(axis=1)
    shares = [np.mean(own) for own in (errors[0] >= 0, (low <= need) & (need <= high), modelled)]
    over = np.exp(errors[0].mean())
    return [len(need), *shares, over, *losses]


def shown(name, figures):
    weeks, enough, held, modelled, over, *losses = figures
    shares = [f"{share:.0%}" for share in (enough, held, modelled)]
    return [name, f"{weeks:.0f}", *shares, f"{over:.2f}", *(f"{loss:.4f}" for loss in losses)]


def run():
    warnings.simplefilter("ignore")
    cases = [(name, time) for name in LOGS for time in origins(name)]
    environ.update(NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        found = list(pool.map(week, *zip(*cases, strict=True)))
    del environ["NUMBA_NUM_THREADS"], environ["OPENBLAS_NUM_THREADS"]
    by_log = {
        name: summary([f for c, f in zip(cases, found, strict=True) if c[0] == name])
        for name in LOGS
    }
    lines = [shown(name + " (held out)" * (name in HELD_OUT), own) for name, own in by_log.items()]
    alike = np.mean(list(by_log.values()), axis=0)
    lines += [
        shown("**all weeks**", summary(found)),
        shown("**each log alike**", [len(found), *alike[1:]]),
    ]
    header = ["log", "weeks", "enough", "range held", "model used", "over the need"]
    return table([*header, *(f"loss: {method}" for method in METHODS)], lines)
