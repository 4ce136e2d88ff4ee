"""One-dimensional models beside BuTools, as ported in line-solver."""

from functools import partial

import numpy as np
from cases import ARRIVALS, random_map, random_ph
from measuring import table, timed

import kronmap as km
from kronmap.linalg.benchmark import median_times


def run():
    from line_solver.lib.thirdparty.butools import fitting, ph
    from line_solver.lib.thirdparty.butools import map as maps

    rng = np.random.default_rng(0)
    law, x, gaps = random_ph(rng, 8), np.linspace(0.001, 8, 10**4), ARRIVALS.sample(10**4, rng=0)
    alpha, A, D0, D1 = map(np.matrix, (law.alpha, law.A, ARRIVALS.D0, ARRIVALS.D1))
    races = {
        "`pdf` on 10^4 points, order 8; sum": (
            lambda: km.PH(law.alpha, law.A).pdf(x).sum(),
            lambda: ph.PdfFromPH(alpha, A, x).sum(),
        ),
        "10^5 PH samples; mean": (
            lambda: law.sample(10**5).mean(),
            lambda: ph.SamplesFromPH(alpha, A, 10**5).mean(),
        ),
        "10^5 MAP samples; mean": (
            lambda: ARRIVALS.sample(10**5).mean(),
            lambda: np.mean(maps.SamplesFromMAP(D0, D1, 10**5)),
        ),
        "MAP log-likelihood, 10^4 gaps; for each": (
            lambda: ARRIVALS.loglik(gaps) / 10**4,
            lambda: fitting.LikelihoodFromTrace(gaps, D0, D1),
        ),
        "PH fit of order 6, 10^4 values; log-likelihood": (
            lambda: np.log(km.fit_ph(gaps, 6, structure="hyper-erlang").pdf(gaps)).mean(),
            lambda: fitting.PHFromTrace(gaps, 6)[2],
        ),
    }
    rows = []
    for name, (ours, theirs) in races.items():
        a, b = ours(), timed(theirs)[0]
        mine, other = median_times([ours, partial(timed, theirs)], 3)
        rows.append([name, f"{a:.8g}", f"{float(b):.8g}", 1e3 * mine, other / mine])
    large = random_map(rng, 500), random_map(rng, 500)
    sources = km.superpose(*(random_map(rng, 2) for _ in range(20)))
    moments, later = (
        timed(lambda: sources.marginal().moment([1, 2, 3]))[1],
        timed(lambda: sources.acf(range(1, 11)))[1],
    )
    return table(["task; the value compared", "kronmap", "BuTools", "ms", "times faster"], rows) + (
        "\nD_10 of two MAPs of order 500 takes"
        f" {timed(lambda: km.density_distance(*large, 10))[1]:.1f} s. For 20 different two-state"
        " sources, the rate and the variance of counts take"
        f" {timed(lambda: (sources.rate(), sources.count_var(5)))[1]:.3f} s, and three gap moments"
        " with `acf` to lag 10 take"
        f" {moments + later:.1f}"
        " s.\n"
    )
