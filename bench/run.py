"""Run the benchmarks, and write their tables into the docs: `python bench/run.py [SUITE ...]`."""

import importlib
import os
import platform
import re
import sys
from pathlib import Path

from measuring import ROOT

SUITES = {
    "speed-products": ["kernel", "peers"],
    "speed-fitting": ["speed", "reading", "targets", "columns", "toolbox", "cluster"],
    "speed-queues": ["queues", "blocks", "simulator", "pools", "volume", "networks"],
    "speed-chains": ["composed", "prism", "transients", "studies", "discrete"],
    "fit-results": ["quality", "planning"],
    "prediction-results": ["series"],
    "plan-results": ["weeks", "plans"],
    "accuracy": ["hard", "hard_studies"],
}
PAGES = {suite: page for page, suites in SUITES.items() for suite in suites}


def machine():
    from kronmap_kernels.compiler import vector_unit

    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return (
        f"{name[1] if name else platform.machine()},"
        f" {os.environ.get('NUMBA_NUM_THREADS', os.cpu_count())} of {os.cpu_count()} cores,"
        f" {8 * vector_unit().bytes}-bit vectors"
    )


def main(suites):
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # They would slow the peers.
        os.environ.pop(name, None)
    for suite in suites:
        text = (
            f"{importlib.import_module(f'suites.{suite}').run()}\n*`python bench/run.py {suite}` on"
            f" {machine()}.*\n"
        )
        print(text, flush=True)
        page = ROOT / "docs" / "reference" / f"{PAGES[suite]}.md"
        before, _, after = re.split(f"<!-- (?:end )?{suite} -->", page.read_text())
        page.write_text(f"{before}<!-- {suite} -->\n{text}<!-- end {suite} -->{after}")


if __name__ == "__main__":
    main(sys.argv[1:] or PAGES)
