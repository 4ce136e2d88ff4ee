import shutil

import pytest
from cases import ROOT, run_python

CALLER = """
from kronmap_kernels.callee import number
from kronmap_kernels.compiler import kernel

@kernel
def twice(x):
    return 2 * number() * x
"""
CALLEE = """
from kronmap_kernels.compiler import kernel

@kernel
def number():
    return {}
"""
PROGRAM = """
from kronmap_kernels.caller import twice
print(twice(1), len(twice.stats.cache_hits))
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "kronmap_kernels"
    unwanted = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "kernels" / "kronmap_kernels", folder, ignore=unwanted)
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(1))
    return folder


def value_and_hits(package, before=""):
    folders = {"PYTHONPATH": str(package.parent), "NUMBA_CACHE_DIR": str(package.parent / "cache")}
    return tuple(map(int, run_python(before + PROGRAM, **folders).split()))


@pytest.mark.slow
def test_an_upgrade_of_a_called_kernel_is_noticed(package):
    assert value_and_hits(package) == (2, 0)
    assert value_and_hits(package) == (2, 1)
    (package / "callee.py").write_text(CALLEE.format(21))
    assert value_and_hits(package) == (42, 0)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(package, suffix):
    value_and_hits(package)
    (path,) = package.parent.rglob(f"caller*.{suffix}")
    content = path.read_bytes()
    middle = len(content) // 2
    path.write_bytes(content[:middle] + bytes(40) + content[middle + 40 :])
    assert value_and_hits(package) == (2, 0)
    assert value_and_hits(package) == (2, 1)


def test_a_full_disk_does_not_stop_a_run(package):
    resource = pytest.importorskip("resource")
    no_room = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (0, 0))"
    assert value_and_hits(package, no_room) == (2, 0)


@pytest.mark.slow
def test_kernels_run_where_the_user_has_turned_numba_off(tmp_path):
    program = """
import numba, numpy as np, kronmap as km
def own(): pass
print(int((np.ones(6) @ km.kron(np.ones((2, 2)), np.ones((3, 3)))).sum()), numba.njit(own) is own)
"""
    printed = run_python(program, NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert printed.split() == ["36", "True"]


@pytest.mark.slow
def test_the_public_api_takes_over_when_numbas_private_one_changes(tmp_path):
    program = """
import numba, numba.core.caching, numba.core.ccallback
del numba.core.caching.FunctionCache
import numpy as np, kronmap as km, kronmap_kernels.compiler as compiler
A, x = np.arange(81.0).reshape(9, 9), np.arange(729.0)
same = np.allclose(x @ km.kron(A, A, A), x @ np.kron(A, np.kron(A, A)))
print(compiler._internals, same, km.stationary([[-1, 1], [3, -3]]))
"""
    assert run_python(program, NUMBA_CACHE_DIR=str(tmp_path)).strip() == "None True [0.75 0.25]"
