"""How well fits predict waits, beside what users would do instead."""

import numpy as np
from measuring import DATA, table, timed
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

import kronmap as km

REAL = [
    "azure-llm-code.csv",
    "bellcore-paug89.txt",
    "nasa-ipsc.swf.gz",
    "dec-pkt-1-udp.mat",
    "irish-wind.csv",
    "geyser.csv",
]
LOADS = (0.5, 0.8)
MAP_ROWS, MAP_ORDER = 4000, 4  # BuTools' EM is too slow for more.


def generated(kind, n=20_000):
    rng, t = np.random.default_rng(5), np.arange(n) / n

    def wander(rho):
        return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal(2 * n))[n:]

    base = rng.exponential(size=n)
    gaps = {
        "ramp": base / (0.5 + 1.5 * t),
        "cycle": base / (1 + 0.6 * np.sin(6 * np.pi * t)),
        "step": base * np.where(t < 0.5, 1, 3),
        "wandering": base * np.exp(0.5 * wander(0.999) + 0.5 * wander(0.9)),
        "coarse clock": np.diff(
            np.floor(np.cumsum(0.1 * base * np.exp(0.6 * wander(0.99)))), prepend=0
        ),
        "regular": rng.gamma(20, size=n) * np.exp(0.1 * wander(0.99)),
        "pauses": base * np.where(np.arange(n) % 400, 1, 600),
    }[kind]
    size = np.exp(0.9 * wander(0.3))
    return km.Trace(
        np.column_stack([gaps, size, np.rint(1 + 20 * size**0.5 * rng.gamma(2, size=n))]),
        ["gap", "size", "other"],
    )


def waits(source, trace, column=1, loads=LOADS, servers=1):
    """Return the ratios of the means, then those of the 95th percentiles."""
    drawn = len(trace.names) == 1  # One draw of the work can be 30 % off, so ten are pooled.
    work = km.PH.exponential() if drawn else column
    options = {"gap": 0, "work": work, "servers": servers, "customers": 4 * 10**6, "tol": 0.01}

    def replayed(load):
        runs = [
            km.workload_queue(trace, utilization=load, rng=100 + seed, **options).wait.values
            for seed in range(10 if drawn else 1)
        ]
        return np.concatenate(runs)

    pairs = [
        (km.workload_queue(source, utilization=u, rng=0, **options).wait, replayed(u))
        for u in loads
    ]
    return [a.mean() / b.mean() for a, b in pairs] + [
        a.ppf(0.95) / np.quantile(b, 0.95) for a, b in pairs
    ]


def varta(values, rows=10**6):
    """A Gaussian autoregression of order 1 on the normal scores, mapped back to the marginals."""
    z, rng = ndtri(rankdata(values, axis=0) / (len(values) + 1)), np.random.default_rng(0)
    A = np.linalg.lstsq(z[:-1], z[1:])[0]
    noise = rng.multivariate_normal(0 * z[0], np.atleast_2d(np.cov((z[1:] - z[:-1] @ A).T)), rows)
    roots, basis = np.linalg.eig(A)
    modes = [
        lfilter([1], [1, -root], mode) for root, mode in zip(roots, (noise @ basis).T, strict=True)
    ]
    path = (np.column_stack(modes) @ np.linalg.inv(basis)).real
    return np.take_along_axis(
        np.sort(values, axis=0),
        (ndtr(path / path.std(axis=0)) * (len(values) - 1)).round().astype(int),
        0,
    )


def butools_map(gaps):
    from line_solver.lib.thirdparty.butools.fitting import MAPFromTrace

    unit = gaps.mean()
    return km.MAP(
        *timed(lambda: MAPFromTrace(gaps / unit, [1] * MAP_ORDER, maxIter=25))[0][:2], repair=True
    ).scaled(unit)


def span(values):
    return f"{min(values):.2f} to {max(values):.2f}"


def held_out(trace):
    cut = len(trace) * 4 // 5
    model = km.fit(trace[:cut]).model
    apart = km.MDMAP(
        model.columns,
        km.Regimes([[1]], [model.coupling.shares()[None] @ mix for mix in model.coupling.mixes]),
    )
    return (model.loglik(trace[cut:]) - apart.loglik(trace[cut:])) / (len(trace) - cut)


def run():
    ours, moments, others, maps, unseen = [], [], [], [], []
    for name in REAL:
        trace = km.read_trace(DATA / name)
        fits = [km.fit(trace, rng=seed) for seed in range(5)]
        pairs = {
            key: np.array([fit.comparison.statistics[key] for fit in fits])
            for key in ("mean", "std", "p99", "R0", "R1")
        }
        relative = [
            f"{abs(pairs[key][:, 1] / pairs[key][:, 0] - 1).max():.1%}"
            for key in ("mean", "std", "p99")
        ]
        gaps = [abs(pairs[key][:, 1] - pairs[key][:, 0]) for key in ("R0", "R1")]
        beyond = sum(
            int((gap > np.maximum(0.03, 2 * pairs[key][:, 2])).sum())
            for gap, key in zip(gaps, ("R0", "R1"), strict=True)
        )
        moments.append(
            [
                name,
                *relative,
                *(f"{gap.max():.3f}" for gap in gaps),
                beyond,
                held_out(trace),
            ]
        )
        if name in REAL[:4]:
            ours.append([name, *map(span, np.transpose([waits(fit.model, trace) for fit in fits]))])
            rng, positive = np.random.default_rng(0), trace.values[trace.values[:, 0] > 0, 0]
            drawn = np.column_stack([rng.choice(x, 10**6) for x in trace.values.T])
            process = butools_map(positive[:MAP_ROWS])
            by_map = np.column_stack(
                [
                    process.scaled(process.rate() * trace.mean()[0]).sample(10**6, rng=0),
                    drawn[:, 1:],
                ]
            )
            for label, rows in (
                ("independent draws", drawn),
                ("VARTA", varta(trace.values)),
                ("one-column MAP", by_map),
            ):
                errors = [
                    abs(km.Trace(rows).correlation(lag) - trace.correlation(lag)).max()
                    for lag in (0, 1)
                ]
                others.append([name, label, *(f"{x:.2f}" for x in (*waits(rows, trace), *errors))])
            later = positive[MAP_ROWS : MAP_ROWS * 5 // 4]
            small = km.fit(positive[:MAP_ROWS], order=MAP_ORDER).model.to_map()
            maps.append([name, *(f"{p.loglik(later) / len(later):.4f}" for p in (small, process))])
    for kind in ("ramp", "cycle", "step", "wandering", "coarse clock", "regular", "pauses"):
        model = km.fit(trace := generated(kind)).model
        unseen.append(
            [
                kind,
                *(
                    f"{x:.2f}"
                    for x in (
                        *waits(model, trace),
                        waits(model, trace, 1, [0.9])[0],
                        waits(model, trace, 2, [0.72])[0],
                        waits(model, trace, 1, [0.75], 4)[0],
                    )
                ),
            ]
        )
    ratios = ["mean at 0.5", "mean at 0.8", "p95 at 0.5", "p95 at 0.8"]
    return "\n".join(
        [
            "## Waits\n\nThe model's wait over the replayed trace's; the range over five seeds.\n",
            table(["trace", *ratios], ours),
            (
                "## Columns and correlations\n\nThe worst of five seeds. Held out is the"
                " gain in log-likelihood for each row of the last fifth, fitted on the rest, over"
                " independent columns with the same marginals.\n"
            ),
            table(
                [
                    "trace",
                    "mean",
                    "std",
                    "p99",
                    "R0",
                    "R1",
                    "entries beyond 0.03 and two errors",
                    "held out",
                ],
                moments,
            ),
            "## What users would do instead\n",
            table(["trace", "method", *ratios, "R0", "R1"], others),
            (
                f"Log-likelihood of a gap at order {MAP_ORDER}, fitted on {MAP_ROWS:,} gaps"
                f" and taken on the next {MAP_ROWS // 4:,}:\n"
            ),
            table(["trace", "`order=4`", "BuTools"], maps),
            "## Generated traces\n\nThe last two columns are cases that no fit is tilted toward.\n",
            table(
                ["load", *ratios, "mean at 0.9", "third column at 0.72", "4 servers at 0.75"],
                unseen,
            ),
        ]
    )
