"""Schedules for pools so large that a run shows little of any one period.

Tuning each period would follow the noise of that run. So each gets the servers that the model keeps
busy, plus one multiple of their root (Jennings, Mandelbaum, Massey and Whitt, 1996).
"""

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import TimeChange, changed_clock
from kronmap.models.mdmap.model import MDMAP
from kronmap.planning.service_levels import Totals
from kronmap.queues.problem import Problem
from kronmap.queues.sources.workload import Workload

_CELLS = 2**14  # Of a cycle, about.
_GROUPS = 12  # Of periods, whose differences show the noise of a run.
_CAUTION = 1.0  # Standard errors.


def _load(workload: Workload, model: MDMAP) -> float:
    """Return the work that one stationary model brings in a unit of time."""
    roles = workload.roles
    mean = {k: model.marginal(roles.rows.names[k]).mean() for k in (roles.gap, *roles.weights)}
    work = sum(weight * mean[k] for k, weight in roles.weights.items())
    return float((work if roles.service is None else roles.service.mean()) / mean[roles.gap])


def _loads_at(workload: Workload, times: Array) -> Array:
    loads = np.zeros(len(times))
    for part in workload.parts:
        if part.clock is None:
            loads += _load(workload, part)
            continue
        clock = changed_clock(part.clock, levels={})
        usual = MDMAP(part.columns, part.coupling, clock=clock)
        timing = TimeChange(clock)
        middles = clock.origin + (np.arange(len(clock.rates)) + 0.5) * timing.width
        loads += np.array([_load(workload, usual.at(t)) for t in middles])[timing.slots(times)]
    return loads * workload.rules.copies * workload.mean_load / workload.mean_work


def expected_loads(problem: Problem, workload: Workload) -> Array:
    """Return the servers that each period of the schedule keeps busy, if nobody waits.

    They lag behind the load. A rise within a period counts in full; a fall, by its mean.
    """
    assert problem.schedule is not None
    assert workload.clock is not None
    periods = len(problem.schedule.servers)
    cells = periods * (_CELLS // periods)
    edges = np.linspace(0, workload.clock.period, cells + 1)
    loads = _loads_at(workload, (edges[1:] + edges[:-1]) / 2)
    loads *= problem.arrival_scale * problem.work_scale / workload.rules.places
    work = np.sort(np.asarray(workload.probe.work)) * problem.work_scale
    shorter = np.searchsorted(work, edges)
    done = np.append(0, np.cumsum(work))[shorter] + edges * (len(work) - shorter)
    lags = np.diff(done) / done[-1]
    busy = np.fft.irfft(np.fft.rfft(loads) * np.fft.rfft(lags), cells).clip(0)
    rising = np.minimum(busy, loads).reshape(periods, -1).max(axis=1)
    return np.asarray(np.maximum(busy.reshape(periods, -1).mean(axis=1), rising))


def cautious_penalty(totals: Totals) -> float:
    """Return the mean penalty of all periods, and an allowance for the noise of their run."""
    groups = np.arange(len(totals.counts)) * _GROUPS // len(totals.counts)
    penalties, counts = (np.bincount(groups, own) for own in totals)
    mean = penalties.sum() / counts.sum()
    if mean == np.inf:
        return np.inf
    return float(mean + _CAUTION * np.linalg.norm(penalties - mean * counts) / counts.sum())
