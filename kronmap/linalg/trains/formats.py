"""Vectors and operators in tensor-train and CP form, exchangeable with TensorLy's.

Entry (i_1, ..., i_K) of a tensor train is the matrix product of the slices core_k[:, i_k, :]. The
sizes of those matrices are its ranks. Rounding by QR and SVD is that of Oseledets (2011). CP is
the canonical polyadic form, a sum of outer products (Kolda and Bader, 2009).
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, frozen, real_array
from kronmap.linalg.memory import require_dense
from kronmap.linalg.operators.operator import Operator, terms_of
from kronmap.linalg.trains.modes import Modes

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor
    from tensorly.tt_matrix import TTMatrix


def _chain(cores: Sequence[ArrayLike], axes: int) -> tuple[Array, ...]:
    checked = tuple(frozen(real_array(core, f"cores[{k}]", axes)) for k, core in enumerate(cores))
    if not checked or [1, *(c.shape[-1] for c in checked)] != [*(c.shape[0] for c in checked), 1]:
        raise InvalidModelError(
            "The ranks of neighbouring cores must agree, and be 1 at both ends."
        )
    return checked


def right_orthogonal(cores: Sequence[Array]) -> list[Array]:
    """Return the same train with all its norm in the first core."""
    out = list(cores)
    for k in range(len(out) - 1, 0, -1):
        Q, R = np.linalg.qr(out[k].reshape(len(out[k]), -1).T)
        out[k], out[k - 1] = Q.T.reshape(-1, *out[k].shape[1:]), out[k - 1] @ R.T
    return out


def kept_rank(values: Array, tol: float) -> int:
    """Return how many singular values to keep, so that the rest is below `tol` of the whole."""
    tails = np.sqrt(np.cumsum(values[::-1] ** 2))
    return max(1, int((tails > tol * tails[-1]).sum()))


def rounded(cores: Sequence[Array], tol: float, most: int | None = None) -> list[Array]:
    """Return the train of least ranks within a relative error of `tol`."""
    out = right_orthogonal(cores)
    for k in range(len(out) - 1):
        U, values, V = np.linalg.svd(out[k].reshape(-1, out[k].shape[-1]), full_matrices=False)
        r = min(kept_rank(values, tol / math.sqrt(len(out))), most or len(values))
        out[k], out[k + 1] = (
            U[:, :r].reshape(*out[k].shape[:-1], r),
            np.tensordot(values[:r, None] * V[:r], out[k + 1], 1),
        )
    return out


def added(trains: Sequence[Sequence[Array]]) -> list[Array]:
    """Return the sum of trains, whose ranks add up."""
    out = []
    for cores in zip(*trains, strict=True):
        core = np.zeros(
            (sum(len(c) for c in cores), *cores[0].shape[1:-1], sum(c.shape[-1] for c in cores))
        )
        i = j = 0
        for part in cores:
            core[i : i + len(part), ..., j : j + part.shape[-1]] = part
            i += len(part)
            j += part.shape[-1]
        out.append(core)
    out[0] = out[0].sum(axis=0, keepdims=True)
    out[-1] = out[-1].sum(axis=-1, keepdims=True)
    return out


def _tensorly_copies(arrays: Sequence[Array]) -> list[Any]:
    """Copy arrays into the backend that the user has set for TensorLy."""
    import tensorly

    return [tensorly.tensor(array.copy()) for array in arrays]


class TensorTrain:
    """A vector over a product space, as a product of cores of shape rank x size x rank.

    `x @ A` takes an `Operator` or a `TrainOperator`; `+`, `-` and `*` by a number work too.

    Args:
        cores: The cores, or TensorLy's `TTTensor`.

    Attributes:
        shape: The size of each axis.
        ranks: The ranks between the axes.

    Raises:
        InvalidModelError: The ranks of neighbouring cores differ.

    Examples:
        >>> x = km.TensorTrain.from_dense(np.outer([0.5, 0.5], [0.1, 0.9]))
        >>> x.ranks, x.marginal(1)
        ((1,), array([0.1, 0.9]))
    """

    __array_ufunc__ = None

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        self.cores = _chain(cores, 3)
        self.shape = tuple(core.shape[1] for core in self.cores)
        self.ranks = tuple(len(core) for core in self.cores[1:])

    def __repr__(self) -> str:
        return f"<TensorTrain of {len(self.shape)} axes, largest rank {max(self.ranks, default=1)}>"

    @classmethod
    def from_dense(
        cls, tensor: ArrayLike, *, tol: float = 1e-12, rank: int | None = None
    ) -> "TensorTrain":
        """Decompose an array with one axis for each core."""
        import tensorly
        from tensorly.decomposition import tensor_train

        array = real_array(tensor, "tensor", max(1, np.ndim(tensor)))
        with tensorly.backend_context("numpy", local_threadsafe=True):
            if array.ndim > 1:
                cores = tensor_train(array, array.size)
            else:
                cores = [array[None, :, None]]
        return cls(rounded(list(cores), tol, rank))

    def to_dense(self) -> Array:
        """Form the array, with one axis for each core."""
        require_dense(self.shape, "The dense form of this tensor train")
        return reduce(lambda a, b: np.tensordot(a, b, 1), self.cores).reshape(self.shape)

    def to_tensorly(self) -> object:
        """Return TensorLy's `TTTensor`."""
        from tensorly.tt_tensor import TTTensor

        return TTTensor(_tensorly_copies(self.cores))

    def expect(self, weights: Mapping[int, ArrayLike]) -> float:
        """Sum all entries, each times the product of the given axes' weights."""
        parts = (
            np.tensordot(c, weights.get(k, np.ones(c.shape[1])), (1, 0))  # type: ignore[arg-type]
            for k, c in enumerate(self.cores)
        )
        return float(reduce(np.matmul, parts).item())

    def sum(self) -> float:
        """Return the sum of all entries."""
        return self.expect({})

    def marginal(self, k: int | Sequence[int]) -> Array:
        """Sum over all but one axis, or all but several in rising order."""
        axes = [range(len(self.shape))[j] for j in np.ravel(k)]
        parts = (core if j in axes else core.sum(axis=1) for j, core in enumerate(self.cores))
        return reduce(lambda a, b: np.tensordot(a, b, 1), parts)[0, ..., 0]

    def norm(self) -> float:
        """Return the Euclidean norm."""
        return float(np.linalg.norm(right_orthogonal(self.cores)[0]))

    def round(self, tol: float = 1e-12, *, rank: int | None = None) -> "TensorTrain":
        """Return the train of least ranks within a relative error of `tol`, and at most `rank`."""
        return TensorTrain(rounded(self.cores, tol, rank))

    def __add__(self, other: "TensorTrain") -> "TensorTrain":
        if other.shape != self.shape:
            raise InvalidModelError(f"Cannot add shapes {self.shape} and {other.shape}.")
        return TensorTrain(added([self.cores, other.cores]))

    def __sub__(self, other: "TensorTrain") -> "TensorTrain":
        return self + other * -1

    def __mul__(self, factor: float) -> "TensorTrain":
        return TensorTrain([self.cores[0] * factor, *self.cores[1:]])

    __rmul__ = __mul__

    def __matmul__(self, A: "Operator | TrainOperator") -> "TensorTrain":
        cores = (A if isinstance(A, TrainOperator) else TrainOperator.of(A)).cores
        if tuple(core.shape[1] for core in cores) != self.shape:
            raise InvalidModelError(f"The operator's axes do not match the shape {self.shape}.")
        products = (
            np.einsum("aib,cijd->acjbd", x, M, optimize=True)
            for x, M in zip(self.cores, cores, strict=True)
        )
        return TensorTrain([p.reshape(p.shape[0] * p.shape[1], p.shape[2], -1) for p in products])


class TrainOperator:
    """A matrix as a product of cores of shape rank x rows x columns x rank.

    Args:
        cores: The cores, or TensorLy's `TTMatrix`.

    Raises:
        InvalidModelError: The ranks of neighbouring cores differ.

    Examples:
        >>> km.TrainOperator.of(km.kronsum(*[[[-1, 1], [2, -2]]] * 4)).ranks
        (2, 2, 2)
    """

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        self.cores = _chain(cores, 4)
        self.ranks = tuple(len(core) for core in self.cores[1:])

    def __repr__(self) -> str:
        return (
            f"<TrainOperator of {len(self.cores)} axes, largest rank {max(self.ranks, default=1)}>"
        )

    @classmethod
    def of(cls, A: Operator) -> "TrainOperator":
        """Convert a sum of Kronecker products of square factors, exactly to rounding."""
        return cls(operator_cores(require_modes(A)))

    def to_dense(self) -> Array:
        """Form the matrix."""
        shape = [math.prod(core.shape[i] for core in self.cores) for i in (1, 2)]
        require_dense(shape, "The dense form of this operator")
        full = reduce(lambda a, b: np.tensordot(a, b, 1), self.cores)[0, ..., 0]
        return full.transpose(*range(0, full.ndim, 2), *range(1, full.ndim, 2)).reshape(shape)

    def to_tensorly(self) -> "TTMatrix":
        """Return TensorLy's `TTMatrix`."""
        from tensorly.tt_matrix import TTMatrix

        return TTMatrix(_tensorly_copies(self.cores))


def operator_cores(modes: Modes) -> list[Array]:
    """Sum the terms as trains of rank one, and round now and then to keep the ranks low."""
    trains: list[list[Array]] = []
    for number, (scale, matrices) in enumerate(modes.terms, 1):
        cores = [matrices.get(k, np.eye(n))[None, :, :, None] for k, n in enumerate(modes.sizes)]
        cores[0] = scale * cores[0]
        trains.append(cores)
        if number % 16 == 0 or number == len(modes.terms):
            trains = [rounded(added(trains), 1e-14)]
    return trains[0]


def require_modes(A: Operator) -> Modes:
    """Return an operator's axes, or say that it has none."""
    modes = Modes.of(terms_of(A))
    if modes is None:
        raise InvalidModelError(
            "A tensor train needs a sum of Kronecker products of small square factors that line up."
        )
    return modes


class CP:
    """A vector over a product space, as a weighted sum of outer products.

    `km.CP(*cp_tensor)` takes TensorLy's form. The operators of this form are sums of `km.kron`.

    Args:
        weights: One for each term.
        factors: For each axis, a matrix of size x terms.

    Raises:
        InvalidModelError: A factor does not have one column for each weight.

    Examples:
        >>> km.CP([2.0], [[[1], [3]], [[1], [0]]]).to_train().sum()
        8.0
    """

    def __init__(self, weights: ArrayLike, factors: Sequence[ArrayLike]) -> None:
        self.weights = frozen(real_array(weights, "weights", 1))
        self.factors = tuple(
            frozen(real_array(f, f"factors[{k}]", 2)) for k, f in enumerate(factors)
        )
        if {f.shape[1] for f in self.factors} != {len(self.weights)}:
            raise InvalidModelError(
                f"Each factor must have {len(self.weights)} columns, one for each weight."
            )
        self.shape = tuple(len(f) for f in self.factors)

    def __repr__(self) -> str:
        return f"<CP of {len(self.shape)} axes, rank {len(self.weights)}>"

    def to_tensorly(self) -> "CPTensor":
        """Return TensorLy's `CPTensor`."""
        from tensorly.cp_tensor import CPTensor

        weights, *factors = _tensorly_copies([self.weights, *self.factors])
        return CPTensor((weights, factors))

    def to_train(self) -> TensorTrain:
        """Return the same vector as a tensor train."""
        require_dense([len(self.weights) ** 2, sum(self.shape)], "The cores of this tensor train")
        terms = [
            [f[None, :, r, None] * (1 if k else w) for k, f in enumerate(self.factors)]
            for r, w in enumerate(self.weights)
        ]
        return TensorTrain(added(terms))
