"""Refusals come before memory is taken, and Ctrl-C is heard. `bench/` has how soon."""

import signal
import sys

import pytest
from cases import python, run_python

ABSURD = [
    "km.queue(km.MAP.poisson(1), km.PH.exponential(1), servers=10**9)",
    "km.queue(km.MAP.poisson(1), km.PH.exponential(2), capacity=10**9)",
    "km.Component.queue(10**10, 'a', 'b')",
    "km.compose([km.Component.queue(9, 'a', 'b')] * 12).stationary()",
    "km.compose([km.Component.queue(9, 'a', 'b')] * 12).time_to({0: 9})",
    "km.PH.exponential(1).sample(10**11)",
    "km.queue(km.MAP.poisson(1), km.PH.exponential(2), method='simulated', customers=10**11)",
]
CAPPED = """
import resource, kronmap as km
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
for call in {calls}:
    try:
        eval(call)
    except km.KronmapError as error:
        print(type(error).__name__)
"""
INTERRUPTED = """
import os, signal, threading, kronmap as km
signal.signal(signal.SIGINT, signal.default_int_handler)
model = km.compose([km.Component.queue(9, "a", "b")] * 2)
model.simulate(1000)
threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
model.simulate(10**15)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_absurd_sizes_are_refused_under_a_cap_on_memory():
    printed = run_python(CAPPED.format(calls=ABSURD), OPENBLAS_NUM_THREADS="1")
    assert printed.split() == ["TooLargeError"] * len(ABSURD)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_an_endless_simulation():
    assert python("-c", INTERRUPTED, timeout=300).returncode == -signal.SIGINT
