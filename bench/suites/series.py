"""How well a fitted model predicts, beside VAR(1), VARTA, hmmlearn and EMpht's algorithm."""

import time
from functools import partial

import numpy as np
import polars as pl
from measuring import DATA, alone, table, timed
from rivals import Varta, empht_step
from scipy.stats import CensoredData

import kronmap as km
from kronmap.linalg.benchmark import median_times
from kronmap.models.mdmap.model import chain_of

JUDGED_ROWS = 6000
SAMPLES = 10
TAXI = ["duration", "trip_distance", "fare_amount", "tip_amount", "total_amount"]
STARTS, ITERATIONS = 3, 2000


def taxis():
    trips = pl.read_parquet(DATA / "green-taxi.parquet").sort("lpep_pickup_datetime")
    length = pl.col("lpep_dropoff_datetime") - pl.col("lpep_pickup_datetime")
    trips = trips.with_columns(duration=length.dt.total_seconds()).select(TAXI)
    is_real = (pl.col("trip_distance") < 100) & (pl.col("duration") < 3 * 3600)
    return km.Trace(trips.filter(pl.all_horizontal(pl.all() >= 0), is_real))


def made(kind, K, rows=10_000):
    from cases import factor_series

    rng = np.random.default_rng(1)
    values = factor_series(K, rows, seed=1)
    if kind == "lognormal":
        values = np.exp(values)
    if kind == "switching":
        values += rng.normal(size=(3, K))[np.cumsum(rng.random(rows) < 0.01) % 3]
    if kind == "own memory":
        own = rng.normal(0, 0.5, (rows, K))
        for t in range(1, rows):
            own[t] += 0.7 * own[t - 1]
        values += own
    return km.Trace(values, [f"x{k}" for k in range(K)])


def public(name):
    return km.read_trace(DATA / name)[:100_000]


TABLES = {
    "irish-wind.csv": partial(public, "irish-wind.csv"),
    "green-taxi.parquet, five columns": taxis,
    "azure-llm-code.csv": partial(public, "azure-llm-code.csv"),
    "bellcore-paug89.txt": partial(public, "bellcore-paug89.txt"),
    "geyser.csv": partial(public, "geyser.csv"),
    "Made: 30 normal": partial(made, "normal", 30),
    "Made: 8 lognormal": partial(made, "lognormal", 8),
    "Made: 10 that switch": partial(made, "switching", 10),
    "Made: 12 with memories of their own": partial(made, "own memory", 12),
}


def least_squares(inputs, outputs, others):
    known, new = (np.column_stack([own, np.ones(len(own))]) for own in (inputs, others))
    return new @ np.linalg.lstsq(known, outputs)[0]


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))


def step_error(model, past, future, units):
    """The error of the exact mean of `forecast`, over that of VAR(1)."""
    form = chain_of(model).as_regimes()
    means = np.column_stack(
        [mix @ own.means + own.shift for mix, own in zip(form.mixes, model.columns, strict=True)]
    )
    ours = form.after(model.filter(future[:-1]).regimes, 1) @ means
    linear = least_squares(past[:-1], past[1:], future[:-1])
    return rms((future[1:] - ours) / units) / rms((future[1:] - linear) / units)


def hidden_error(model, past, future):
    ratios = []
    for k, hidden in enumerate(np.eye(past.shape[1], dtype=bool)):
        ours = model.impute(np.where(hidden, np.nan, future))[:, k]
        linear = least_squares(past[:, ~hidden], past[:, k], future[:, ~hidden])
        ratios.append(rms(ours - future[:, k]) / rms(linear - future[:, k]))
    return float(np.exp(np.mean(np.log(ratios))))


def auc(source, real):
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.metrics import roc_auc_score

    is_real = np.repeat([True, False], len(real))
    is_even = np.tile(np.arange(len(real)) // min(50, len(real) // 4) % 2 == 0, 2)
    found = []
    for seed in range(SAMPLES):
        rows = np.vstack([real, source.sample(len(real), rng=seed)])
        for learnt in (is_even, ~is_even):
            trees = HistGradientBoostingClassifier(max_iter=60, early_stopping=False)
            scores = trees.fit(rows[learnt], is_real[learnt]).decision_function(rows[~learnt])
            found.append(roc_auc_score(is_real[~learnt], scores))
    return float(np.mean(found))


def correlation_errors(sources, real):
    def correlations(rows):
        return np.array([km.Trace(rows).correlation(lag) for lag in range(11)])

    drawn = [correlations(own.sample(200_000, rng=0)) for own in sources]
    return [" / ".join(f"{rms(own - correlations(rows)):.3f}" for own in drawn) for rows in real]


def judged(name):
    trace = timed(TABLES[name])[0]
    cut = int(0.7 * len(trace))
    past, future = trace.values[:cut], trace.values[cut : cut + JUDGED_ROWS]
    model = km.fit(trace[:cut]).model
    sources = model, Varta(past)
    row = [
        name,
        len(model.coupling.shares()),
        f"{step_error(model, past, future, 1 if 'wind' in name else past.std(axis=0)):.3f}",
        f"{model.loglik(future) / len(future):.2f}",
        f"{hidden_error(model, past, future):.2f}",
        " / ".join(f"{auc(own, future):.3f}" for own in sources),
        *correlation_errors(sources, [past, future]),
    ]
    if list(trace.names) != TAXI:
        return row, None
    drawn = [own.sample(100_000, rng=0) for own in sources]
    return row, [np.mean(rows[:, -1] < rows[:, 2]) for rows in drawn]


def filters():
    from hmmlearn.hmm import GaussianHMM

    wind, rows = public("irish-wind.csv"), []
    for most, count in ((256, 2000), (1024, 300), (4096, 100)):
        model = km.fit(wind[:4600], regimes=most).model
        coupling, recent = model.coupling, wind.values[-count:]
        pairs = zip(coupling.mixes, model.columns, strict=True)
        hidden = GaussianHMM(len(coupling.shares()), implementation="scaling")
        hidden.startprob_, hidden.transmat_ = coupling.shares(), coupling.transitions
        hidden.means_ = np.column_stack([mix @ own.means for mix, own in pairs])
        hidden.covars_ = np.full(hidden.means_.shape, 4.0)
        ours, theirs = median_times([partial(model.filter, recent), partial(hidden.score, recent)])
        rows.append([len(coupling.shares()), count, 1e6 * ours / count, theirs / ours])
    return (rows,)


def fit_cost(rows):
    km.fit(made("normal", 4, 600))  # Loads the compiled code.
    trace = made("normal", 12, rows)
    return (timed(lambda: km.fit(trace))[1],)


def random_start(rng, structure, mean):
    is_line = structure == "coxian"
    moves = rng.random((5, 5)) * (np.eye(5, k=1) if is_line else 1 - np.eye(5))
    alpha = np.eye(5)[0] if is_line else rng.dirichlet(np.ones(5))
    T = moves - np.diag(moves.sum(axis=1) + rng.random(5))
    return alpha, T * km.PH(alpha, T).mean() / mean


def lifetimes(draw, structure):
    rng = np.random.default_rng(0)
    lives = draw(rng, 10_000)
    watched = rng.exponential(lives.mean(), len(lives))
    order = np.argsort(np.minimum(lives, watched))
    times, is_censored = np.minimum(lives, watched)[order], (watched < lives)[order]
    data = CensoredData.right_censored(times, is_censored)
    fit = partial(km.fit_ph, data, 5, structure=structure)
    law = timed(fit)[0]
    (seconds,) = median_times([partial(timed, fit)], 3)
    ours = np.log(np.where(is_censored, law.sf(times), law.pdf(times))).sum()

    empht_step(*random_start(rng, structure, 1), times, is_censored)  # Compiles.
    theirs, iterations, start = -np.inf, 0, time.perf_counter()
    while theirs < ours - 0.1 and iterations < STARTS * ITERATIONS:
        if iterations % ITERATIONS == 0:
            alpha, T = random_start(rng, structure, lives.mean())
        alpha, T, loglik = empht_step(alpha, T, times, is_censored)
        theirs, iterations = max(theirs, loglik), iterations + 1
    return seconds, f"{ours - theirs:.1f}", iterations, (time.perf_counter() - start) / seconds


def weibull(rng, n):
    return rng.weibull(1.8, n)


def lognormal(rng, n):
    return rng.lognormal(0, 1, n)


def humps(rng, n):
    return km.PH.hyper_erlang([0.6, 0.4], [3, 2], [3.0, 0.3]).sample(n, rng=rng)


def run():
    found = [alone(judged, name)[:2] for name in TABLES]
    (below,) = (own for _, own in found if own)
    header = ["table", "regimes", "one step", "log-likelihood", "hidden column"]
    header += ["AUC", "correlations, fitted rows", "correlations, later rows"]
    races = [
        [draw.__name__, structure, *alone(lifetimes, draw, structure, threads=1)[:-1]]
        for draw in (weibull, lognormal, humps)
        for structure in ("coxian", "general")
    ]
    costs = [[f"{rows:,}", *alone(fit_cost, rows)] for rows in (10**4, 10**5, 10**6)]
    return "\n".join(
        [
            table(header, [row for row, _ in found]),
            f"Of our taxi rows, {below[0]:.1%} have a total below their fare; of VARTA's,"
            f" {below[1]:.1%}.\n",
            table(
                ["regimes", "rows", "µs a row", "hmmlearn's time / ours"],
                alone(filters, threads=1)[0],
            ),
            table(["rows of 12 made columns", "seconds of the fit", "peak MB"], costs),
            table(
                [
                    "lifetimes",
                    "structure",
                    "seconds",
                    "our lead in log-likelihood",
                    "EM's iterations",
                    "EM's time / ours",
                ],
                races,
            ),
        ]
    )
