"""How well fits answer questions that they were not aimed at, beside a bootstrap and a replay."""

from functools import partial

import numpy as np
from made_traces import DEVELOPED_ON, HELD_OUT, modulated
from measuring import DATA, table, timed

import kronmap as km
from kronmap.fitting.comparison import Pair, cycle_pair, misplaced
from kronmap.models.mdmap.clock import tally_under
from kronmap.traces.statistics.questions import Questions, block_bootstrap, typical_factor
from kronmap_kernels.threads import parallel_map

AZURE = "azure-llm-code.csv"
WORK = {
    AZURE: {"ContextTokens": 0.0002, "GeneratedTokens": 0.03},
    "nasa-ipsc.swf.gz": {"run_time": 1},
    "bellcore-paug89.txt": {"c2": 1},
    "dec-pkt-1-udp.mat": None,
    "bank-calls.txt.gz": {"ser_time": 1},
    "green-taxi.parquet": {"duration": 1},
    "genai-requests.csv.gz": {"exec_time_seconds": 1},
    "block-io.csv.gz": {"size": 1},
}
MOST_ROWS = 120_000
SAMPLES = 31
OTHER_QUESTIONS = Questions(((2, 0.5), (8, 0.75), (32, 0.85)), (8, 0.5), (10, 100))


def answers(make, count, trace, work, questions):
    """Put the questions to `count` stretches, in the units of the trace."""
    weights = np.array([(work or {}).get(name, 0) for name in trace.names])

    def answer(seed):
        rng = np.random.default_rng(100 + seed)
        rows = make(rng)
        amounts = (
            rows @ weights / (trace.mean() @ weights) if work else rng.exponential(size=len(rows))
        )
        return questions.answers(rows[:, 0] / trace.mean()[0], amounts)

    return np.array(parallel_map(answer, range(count)))


def judged(trace, work, questions, seed=0):
    """Return the fit, its seconds, both methods' ratios, and which answers are in range."""
    fit, seconds = timed(lambda: km.fit(trace, work=work, rng=seed))
    case = trace, work, questions
    start = None if trace.times is None else trace.times[0]
    wanted = np.median(answers(lambda _: trace.values, 1 if work else 9, *case), axis=0)
    ours = answers(lambda rng: fit.model.sample(len(trace), rng=rng, start=start), SAMPLES, *case)
    theirs = answers(lambda rng: block_bootstrap(trace.values, len(trace), rng), SAMPLES, *case)
    low, high = np.quantile(ours, [0.05, 0.95], axis=0)
    return (
        fit,
        seconds,
        np.median(ours, axis=0) / wanted,
        np.median(theirs, axis=0) / wanted,
        (low <= wanted) & (wanted <= high),
    )


def summary(name, ours, theirs, inside):
    too_low = np.mean(ours < 1) + np.mean(ours == 1) / 2
    return [
        name,
        f"{typical_factor(ours):.2f}",
        f"{typical_factor(theirs):.2f}",
        f"{too_low:.0%}",
        f"{np.mean(inside):.0%}",
    ]


def question_table(results):
    rows = [summary(name, *found[2:]) for name, found in results.items()]
    together = [np.concatenate(own) for own in list(zip(*results.values(), strict=True))[2:]]
    header = ["trace", "kronmap", "bootstrap", "too low", "in the 90 % range"]
    return table(header, [*rows, summary("**all**", *together)])


def generated_table(traces):
    return question_table(
        {name: judged(trace, {"size": 1}, OTHER_QUESTIONS) for name, trace in traces.items()}
    )


def azure_servers(model, trace):
    hours = [trace, *(model.generate(duration="1h", rng=seed) for seed in range(100))]
    wanted, *drawn = (
        km.size_queue(hour, work=WORK[AZURE], target=2, metric="wait").servers for hour in hours
    )
    low, median, high = np.quantile(drawn, [0.05, 0.5, 0.95])
    return (
        f"For a 99th-percentile wait of 2 s, the Azure trace needs {wanted} servers. Of 100 hours "
        f"from the model, the median needs {median:.0f}, and 90 % need {low:.0f} to {high:.0f}.\n"
    )


def one_server(model, trace, work):
    options = {"work": work or km.PH.exponential(), "gap": 0, "rng": 0}
    ratios = []
    for load in (0.5, 0.8):
        simulated, _ = timed(
            partial(km.workload_queue, model, utilization=load, method="simulated", **options)
        )
        ratios.append(
            simulated.wait.mean()
            / km.workload_queue(trace, utilization=load, **options).wait.mean()
        )
    return [f"{ratio:.2f}" for ratio in ratios]


def fit_row(name, trace, fit, seconds):
    pairs = fit.comparison.statistics
    errors = [
        f"{np.abs(pairs[key].model / pairs[key].wanted - 1).max():.1%}" for key in ("mean", "std")
    ]
    missed = sum(text.startswith(("R0", "R1")) for text in fit.comparison.misses)
    size = repr(fit.model).split("): ")[1][:-1]
    return [name, size, seconds, *errors, missed, *one_server(fit.model, trace, WORK[name])]


def wrong_hours(result, trace):
    """Return the share of the later arrivals in another hour of the day, and of the whole cycle."""
    clock = result.fit.model.clock
    if clock is None:
        return None, None
    hours = cycle_pair(clock, tally_under(clock, trace[len(trace) // 2 :]))
    of_day = Pair(*(side.reshape(-1, 24).sum(axis=0) for side in hours))
    return f"{misplaced(of_day):.1%}", f"{result.wrong_hour:.1%}"


def backtest_table(traces):
    results = {name: km.backtest(trace, work=WORK[name]) for name, trace in traces.items()}
    factors = np.array([list(result.factors.values()) for result in results.values()])
    rows = [
        [name, *(f"{x:.2f}" for x in own), *wrong_hours(result, traces[name])]
        for (name, result), own in zip(results.items(), factors, strict=True)
    ]
    together = ["**all**", *(f"{typical_factor(own):.2f}" for own in factors.T), None, None]
    return table(
        [
            "trace",
            "kronmap",
            "replay",
            "bootstrap",
            "wrong hour of the day",
            "wrong hour of the cycle",
        ],
        [*rows, together],
    )


def run():
    traces = {name: km.read_trace(DATA / name)[:MOST_ROWS] for name in WORK}
    km.fit(km.example_trace(1000), regimes=4)  # Loads the compiled code.
    public = {name: judged(trace, WORK[name], Questions()) for name, trace in traces.items()}
    again = {
        name: judged(trace[:-7], WORK[name], Questions(), seed=1) for name, trace in traces.items()
    }
    known = {kind: modulated(kind) for kind in DEVELOPED_ON}
    held_out = {
        make.__name__.replace("_", " "): make(np.random.default_rng(6)) for make in HELD_OUT
    }
    header = [
        "trace",
        "model",
        "seconds",
        "mean",
        "std",
        "correlations missed",
        "wait at 0.5",
        "wait at 0.8",
    ]
    return "\n".join(
        [
            "## Nine questions\n",
            question_table(public),
            azure_servers(public[AZURE][0].model, traces[AZURE]),
            "With another seed, and seven rows fewer:\n",
            question_table(again),
            "## The fits\n",
            table(header, [fit_row(name, traces[name], *public[name][:2]) for name in WORK]),
            "## Generated traces, with other questions\n",
            "Those that the method was developed on:\n",
            generated_table(known),
            "Those that it was not:\n",
            generated_table(held_out),
            "## Fitted on the first half, judged on the second\n",
            backtest_table(traces),
        ]
    )
