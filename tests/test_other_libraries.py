import numpy as np
import polars as pl
import pytest
import scipy.stats
from cases import run_python

import kronmap as km


@pytest.mark.parametrize("kind", ["pandas", "polars", "int128", "deltas", "dask", "dask series"])
def test_a_fit_takes_series_and_dask_arrays(rng, kind):
    pd = pytest.importorskip("pandas")
    gaps = rng.integers(1, 1000, 200)
    if kind == "dask":
        data = pytest.importorskip("dask.array").from_array(gaps, chunks=50)
    elif kind == "dask series":
        data = pytest.importorskip("dask.dataframe").from_pandas(pd.Series(gaps), 2)
    else:
        data = {
            "pandas": pd.Series(gaps),
            "polars": pl.Series(gaps),
            "int128": pl.Series(gaps, dtype=pl.Int128),
            "deltas": pd.Series(pd.to_timedelta(gaps, "s")),
        }[kind]
    assert km.fit(data, regimes=1).model.mean() == pytest.approx([gaps.mean()], rel=1e-6)


def test_scipys_newer_distributions_do_as_the_classic_ones():
    newer, classic = scipy.stats.make_distribution(scipy.stats.gamma)(a=3.0), scipy.stats.gamma(3)
    fitted = km.fit_ph(newer, 3)
    assert fitted.cdf([1, 3, 9]) == pytest.approx(classic.cdf([1, 3, 9]), abs=1e-6)
    assert km.distribution_distance(newer, fitted) == pytest.approx(0, abs=1e-8)
    trace = km.Trace(np.full(20_000, 1000.0), ["gap"])
    assert km.workload_queue(trace, work=newer, rng=0).sojourn.mean() == pytest.approx(3, rel=0.02)


def test_tensorly_may_be_set_to_another_backend():
    pytest.importorskip("torch", reason="PyTorch is not installed")
    program = """
import numpy as np, tensorly, kronmap as km
tensorly.set_backend("pytorch")
tensor = np.arange(24.0).reshape(2, 3, 4)
again = tensorly.tt_to_tensor(km.TensorTrain.from_dense(tensor).to_tensorly())
fit = km.fit_correlations([km.PH.harmonic(3)] * 2, [[1, 0.2], [0.2, 1]], method="als")
print(np.allclose(again.numpy(), tensor), fit.targets_met, tensorly.get_backend())
"""
    assert run_python(program).split() == ["True", "True", "pytorch"]


_OPERATOR = """
import numpy as np, kronmap as km
A = km.kronsum(np.eye(3) + 1, 2 * np.eye(4) + 1)
x = np.arange(12.0)
exact = A.to_dense() @ x
"""


def test_jax_traces_one_operator_many_times():
    pytest.importorskip("jax", reason="JAX is not installed")
    program = """
import jax, jax.numpy as jnp, jax.scipy.sparse.linalg
first, second = jax.jit(lambda v: A @ v), jax.jit(lambda v: 2 * (A @ v))
solved, _ = jax.scipy.sparse.linalg.cg(lambda v: A @ v, jnp.asarray(exact))
print(np.allclose(first(x), exact), np.allclose(second(x), 2 * exact))
print(np.allclose(solved, x, atol=1e-2), np.allclose(A @ jnp.asarray(x), exact))
"""
    assert run_python(_OPERATOR + program).split() == ["True"] * 4


def test_torch_has_gradients_after_a_product_in_inference_mode():
    pytest.importorskip("torch", reason="PyTorch is not installed")
    program = """
import torch
with torch.inference_mode():
    A @ torch.tensor(x)
v = torch.tensor(x, requires_grad=True)
(A @ v).sum().backward()
print(np.allclose(v.grad, A.to_dense().sum(axis=0)))
"""
    assert run_python(_OPERATOR + program).split() == ["True"]
