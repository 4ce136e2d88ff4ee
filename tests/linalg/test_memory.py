import sys

import pytest
from cases import run_python

from kronmap.linalg.memory import control_group_limits

PRODUCT = """
import numpy as np, kronmap as km
try:
    km.kron(*[np.ones((1, 1024))] * 3).vecmat([1.0])
except km.TooLargeError as error:
    print(error)
"""


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def test_the_limit_of_a_slurm_job_binds_its_steps_in_cgroup_v1(tmp_path):
    files = {
        "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/slurm/job_7/step_0\n",
        "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "4096\n",
        "sys/fs/cgroup/memory/slurm/job_7/step_0/memory.limit_in_bytes": f"{2**63 - 4096}\n",
    }
    write(tmp_path, files)
    assert min(control_group_limits(tmp_path)) == 4096


def test_a_group_without_a_limit_has_its_parents_in_cgroup_v2(tmp_path):
    files = {
        "proc/self/cgroup": "0::/a/b\n",
        "sys/fs/cgroup/a/memory.max": "8192\n",
        "sys/fs/cgroup/a/b/memory.max": "max\n",
    }
    write(tmp_path, files)
    assert control_group_limits(tmp_path) == [8192]


def test_a_slurm_allocation_is_a_limit():
    assert "may take 900 MiB" in run_python(PRODUCT, SLURM_MEM_PER_NODE="900")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_ulimit_gives_our_error():
    limit = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))"
    assert "needs 8,192 MiB" in run_python(limit + PRODUCT, OPENBLAS_NUM_THREADS="1")
