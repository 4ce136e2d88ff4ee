"""Composed models: exact solutions beside SciPy and Storm, and tensor trains beside simulation."""

import signal
import tempfile
from concurrent.futures import BrokenExecutor
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sparse
from cases import overflow, tandem
from measuring import alone, peak_megabytes, table, timed

STORM_SECONDS = 45


def ours(count):
    tandem(4 if count < 7 else 6).stationary()  # Loads the compiled code.
    before = peak_megabytes()
    (_, info), seconds = timed(lambda: tandem(count).stationary(full_output=True))
    return info.residual, seconds, peak_megabytes() - before


def in_products():
    """Return the seconds of a throughput of seven queues of nine, and of one product by CSR."""
    tandem(6).throughput("t6")
    seconds = min(timed(lambda: tandem(7, 9).throughput("t7"))[1] for _ in range(3))
    Q, x = tandem(7, 9).generator.T.to_sparse(), np.ones(9**7)
    return seconds, min(timed(lambda: Q @ x)[1] for _ in range(9))


def by_scipy(name):
    """Assemble the matrix, and iterate with a diagonal preconditioner."""

    def solve():
        Q = tandem(6).generator.T.to_sparse()
        rates, x = -Q.diagonal(), np.full(10**6, 1e-6)
        goal = 1e-10 * (x @ rates) / np.abs(Q @ x).sum()
        x += getattr(sparse, name)(
            Q, -(Q @ x), rtol=goal, M=sp.diags_array(1 / rates), maxiter=3000
        )[0]
        return np.abs(Q @ x).sum() / (x @ rates)

    before = peak_megabytes()
    return *timed(solve), peak_megabytes() - before


def by_storm():
    import stormpy

    signal.alarm(STORM_SECONDS)  # Ends the process.
    model, lines = tandem(6), ["ctmc"]
    for k in range(6):
        into = f"[t{k}] true -> {model.rates['t0'] if k == 0 else 1} : (q{k}'=min(q{k}+1,9));"
        lines.append(
            f"module m{k} q{k} : [0..9]; {into} [t{k + 1}] q{k}>0 -> {model.rates[f't{k + 1}']} :"
            f" (q{k}'=q{k}-1); endmodule"
        )
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "m.sm").write_text("\n".join(lines))
        program, before = (
            stormpy.parse_prism_program(f"{folder}/m.sm", prism_compatibility=True),
            peak_megabytes(),
        )
    formula = stormpy.parse_properties("LRA=? [q5=0]", context=program)
    value, seconds = timed(
        lambda: stormpy.model_checking(stormpy.build_model(program, formula), formula[0]).get_value(
            0
        )
    )
    above = peak_megabytes() - before
    return f"{abs(value - model.marginal(5)[0]):.0e} off", seconds, above


def in_train(make, count, size, moves):
    model = make(count, size)
    (_, info), seconds = timed(lambda: model.stationary(format="tt", full_output=True))
    peak, lengths = peak_megabytes(), np.arange(size)
    means, run = (
        np.array([model.reward({k: lengths}, format="tt") for k in range(count)]),
        model.simulate(moves, rng=0),
    )
    drawn, widths = np.array(
        [run.reward({k: lengths}, confidence=1 - 0.01 / count) for k in range(count)]
    ).T
    exact = (
        max(abs(means[k] / tandem(5).reward({k: lengths}) - 1) for k in range(5))
        if make is tandem
        else None
    )
    return (
        info.residual,
        max(info.ranks),
        seconds,
        peak,
        exact,
        f"{np.sum(abs(means - drawn) <= widths)} of {count}",
        f"{np.max(widths / drawn):.1%}",
    )


def run():
    try:
        storm = alone(by_storm)
    except BrokenExecutor:
        storm = None, f"stopped at {STORM_SECONDS}", None, None
    turns = [(alone(ours, 6), alone(by_scipy, "bicgstab")) for _ in range(3)]
    mine, theirs = np.median(turns, axis=0)
    rows = [
        ["kronmap, 10^6 states", *mine],
        ["SciPy CSR and BiCGSTAB", *theirs],
        ["SciPy CSR and GCROT", *alone(by_scipy, "gcrotmk")],
        ["Storm, at its default precision", *storm],
        ["kronmap, 10^7 states", *alone(ours, 7)],
    ]
    (one, product, _), (two, _, _) = (alone(in_products, threads=k) for k in (1, 2))
    trains = [
        ["12 in tandem, 10^12 states", *alone(in_train, tandem, 12, 10, 10**8)[:-1]],
        ["24 with overflow, 16^24 states", *alone(in_train, overflow, 24, 16, 2 * 10**7)[:-1]],
    ]
    return (
        table(
            [
                "tandem queues of 10 states",
                "residual",
                "seconds",
                "MB above the imports",
                "peak MB",
            ],
            rows,
        )
        + f"\nThe first two rows are medians of three runs in turn: kronmap is"
        f" {theirs[1] / mine[1]:.1f} times as fast. A throughput of seven queues of nine states"
        f" takes {one:.1f} s on one thread, as long as {one / product:.0f} of SciPy's CSR products."
        f" Two threads are {one / two:.2f} times as fast.\n\n"
        + table(
            [
                "tensor train",
                "residual",
                "rank",
                "seconds",
                "peak MB",
                "error of the first five means",
                "means inside simultaneous 99 % intervals",
                "widest interval",
            ],
            trains,
        )
    )
