"""What the suites share: timing, memory, and Markdown tables."""

import contextlib
import io
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("KRONMAP_DATA", ROOT.parent / "shared" / "data"))
sys.path.insert(0, str(ROOT / "tests"))  # The models of `cases`.


def timed(call):
    """Return the result and the seconds of one call; what peers print is dropped."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        return call(), time.perf_counter() - start


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this starts afresh in a child.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _with_peak(function, arguments):
    return *function(*arguments), peak_megabytes()


def alone(function, *arguments, threads=None):
    """Run in a new process, and append its peak memory in MB to the tuple that it returns."""
    before = dict(os.environ)
    for name in ("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS") if threads else ():
        os.environ[name] = str(threads)
    try:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            found = pool.submit(_with_peak, function, arguments).result()
        print(function.__name__, *arguments, f"{found}"[:300], file=sys.stderr)
        return found
    finally:
        os.environ.clear()
        os.environ.update(before)


def cell(value):
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
