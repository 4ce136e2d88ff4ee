"""Sizing and staffing under a daily clock, for one arrival a second and for a thousand."""

import numpy as np
from measuring import table, timed

import kronmap as km


def run():
    clock = km.Clock(86400, 1 + 0.6 * np.sin(np.arange(24) / 24 * 2 * np.pi))

    def seconds(plan, rate, work):
        model = km.MDMAP([[[-rate]]], np.ones((1, 1)), names=["gap"], clock=clock)
        goal = {
            "work": km.PH.exponential(1 / work),
            "target": work / 10,
            "metric": "wait",
            "quantile": 0.9,
        }
        return min(timed(lambda: plan(model, **goal))[1] for _ in range(2))

    rows = []
    for plan in km.size_queue, km.staff:
        for work in 0.05, 20, 180:
            quiet, busy = (seconds(plan, rate, work) for rate in (1, 1000))
            rows.append([f"`{plan.__name__}`, work of {work:g} s", quiet, busy, busy / quiet])
    return table(["seconds, with a daily clock", "1 a second", "1,000 a second", "ratio"], rows)
