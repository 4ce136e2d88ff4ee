"""The speed of fitting and sampling, beside hmmlearn, BuTools and NumPy."""

from functools import partial

import numpy as np
from made_traces import modulated
from measuring import DATA, alone, table, timed

import kronmap as km
from kronmap.fitting.traces.em.expectation import LocalRows
from kronmap.fitting.traces.em.first_branches import column_shape
from kronmap.fitting.traces.em.run import EMRun, maximise
from kronmap.fitting.traces.em.starts import Labelling, start
from kronmap.linalg.benchmark import median_times
from kronmap_kernels.threads import single_blas_thread


def fit_time(source):
    km.fit(km.example_trace(600), regimes=2)  # Loads the compiled code.
    if isinstance(source, int):
        trace = km.example_trace(source)
    else:
        trace = km.read_trace(DATA / source) if "." in source else modulated(source)
    return (timed(lambda: km.fit(trace))[1],)


def em_pass(values, states):
    shapes = [
        column_shape(*np.unique(x, return_counts=True), "x", None, None, 16, True) for x in values.T
    ]
    run, rows = (
        EMRun(start(values, shapes, Labelling(clusters=states), 0), partial(maximise, shapes)),
        LocalRows(values, shapes),
    )
    return partial(run.step, rows)


def five_times(step):
    with single_blas_thread():  # As a fit holds it.
        for _ in range(5):
            step()


def one_thread():
    from hmmlearn.hmm import GaussianHMM
    from line_solver.lib.thirdparty.butools.fitting import MAPFromTrace

    values, rows = km.example_trace(20_000).values, []
    for states in (8, 16, 32):
        hidden = GaussianHMM(states, n_iter=5, tol=-np.inf, implementation="scaling")
        hidden.fit(logs := np.log(values)).set_params(init_params="")
        passes = partial(five_times, em_pass(values, states))
        ours, theirs = median_times([passes, partial(hidden.fit, logs)])
        ours /= 5
        theirs /= hidden.monitor_.iter
        rows.append(
            [f"EM pass, {states} states, 20,000 x 3", "hmmlearn", 1e3 * ours, theirs / ours]
        )
    once, thrice = (
        timed(partial(MAPFromTrace, values[:, 0], [1] * 8, maxIter=n, stopCond=0))[1]
        for n in (1, 3)
    )
    (ours,) = median_times([em_pass(values[:, :1], 8)])
    rows.append(
        [
            "EM pass, 8 states, 20,000 x 1",
            "BuTools `MAPFromTrace`",
            1e3 * ours,
            (thrice - once) / 2 / ours,
        ]
    )
    model, rng = km.fit(values).model, np.random.default_rng(0)
    ours, theirs = median_times(
        [partial(model.sample, 10**6), partial(rng.gamma, 3.0, size=(10**6, 3))]
    )
    return ([*rows, ["Sampling 10^6 x 3", "NumPy's `gamma`", 1e3 * ours, theirs / ours]],)


def run():
    rows = alone(one_thread, threads=1)[0]
    fits = [[f"{n:,} x 3", *alone(fit_time, n)] for n in (20_000, 10**6, 10**7)]
    fits += [["20,000 x 2 with a step in the load", *alone(fit_time, "step")]]
    fits += [
        [name, *alone(fit_time, name)]
        for name in ("azure-llm-code.csv", "nasa-ipsc.swf.gz", "irish-wind.csv")
    ]
    return (
        table(["default fit", "seconds", "peak MB"], fits)
        + "\n"
        + table(["task", "peer", "ms", "peer's time / ours"], rows)
    )
