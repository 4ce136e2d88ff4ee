"""The time and memory of the default fit, beside those of the first release."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from measuring import DATA, ROOT, table

import kronmap as km
from suites.quality import MOST_ROWS, WORK

RELEASE = "2b68fe2"
FIT = """
import inspect, sys, warnings
sys.path[:0] = [{folder!r}, {folder!r} + "/kernels", {bench!r}]
import numpy as np
from measuring import peak_megabytes, timed
import kronmap as km

assert km.__file__.startswith({folder!r})
timed(lambda: km.fit(km.example_trace(1000)))  # Compiles.
with np.load({file!r}) as stored:
    trace = km.Trace(stored["values"], {names!r}, labels={labels!r}, times=stored.get("times"))
options = {{"work": {work!r}}} if "work" in inspect.signature(km.fit).parameters else {{}}
print(timed(lambda: km.fit(trace, **options))[1], peak_megabytes())
"""


def unpack_release(folder):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def seconds_and_megabytes(folder, file, trace, work):
    script = FIT.format(
        folder=str(folder),
        bench=str(ROOT / "bench"),
        file=str(file),
        names=trace.names,
        labels=dict(trace.labels),
        work=work,
    )
    done = subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, check=True)
    return np.array(done.stdout.split(), float)


def row(name, trace, work, release):
    file = release / "trace.npz"
    np.savez(file, values=trace.values, **({} if trace.times is None else {"times": trace.times}))
    ours, theirs = (seconds_and_megabytes(own, file, trace, work) for own in (ROOT, release))
    print(name, ours, theirs, file=sys.stderr)
    return [name, *ours.tolist(), *(ours / theirs).tolist()]


def run():
    with tempfile.TemporaryDirectory() as folder:
        release = Path(folder)
        unpack_release(release)
        rows = [
            row(f"{10**power:,} x 3", km.example_trace(10**power), None, release)
            for power in range(4, 8)
        ]
        for name, work in WORK.items():
            rows.append(row(name, km.read_trace(DATA / name)[:MOST_ROWS], work, release))
    return table(["trace", "seconds", "peak MB", "time / release", "memory / release"], rows)
