"""Minimal representations of an arrival process, each with n^2 free parameters or their like.

The 2 n^2 - n rates of a MAP of order n hold only n^2 numbers that can be observed. The Laplace form
is that of Kim (2019), who also relates it to the other four; the moment form is that of Telek and
Horvath (2007). M is inv(-D0), and P is M D1.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.linalg
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from kronmap.errors import ConvergenceError, InvalidModelError, KronmapWarning
from kronmap.linalg.arrays import Array, Numbers, dense, numbers, real_array, square_array
from kronmap.linalg.equations.subspaces import invariant_span, to_ones
from kronmap.models.distributions.moments import convert_moments
from kronmap.models.processes.discrete import DRAP, process_from_twin
from kronmap.models.processes.marked import MarkedRAP
from kronmap.models.processes.process import MAP, RAP, as_process
from kronmap.models.representations import moment_algebra as algebra
from kronmap.models.representations.similarity import minimal

_KEPT = 1e-8  # Relative error of the joint moments after a round trip.


class Form(ABC):
    """A representation of a MAP or RAP. `of` converts to it, and `to_process` back."""

    @classmethod
    def of(cls, process: Any) -> Self:
        """Convert a process, reduced to its true order; warns if doubles cannot hold the result."""
        smallest = as_process(minimal(as_process(process)))
        try:
            form = cls._from(smallest.alpha, dense(smallest.D0), dense(smallest.D1))
            back = form.to_process()
            orders = [(i, j, m) for i in (1, 2) for j in (0, 1, 3) for m in (0, 1)]
            error = max(abs(back.joint_moment(o) / smallest.joint_moment(o) - 1) for o in orders)
        except (InvalidModelError, np.linalg.LinAlgError) as cause:
            raise ConvergenceError(
                f"A {cls.__name__} cannot hold this process in double precision: {cause}"
            ) from None
        if not error <= _KEPT:
            warnings.warn(
                f"This {cls.__name__} keeps the joint moments only to {error:.1e}: the process is"
                " too ill-conditioned, or one gap does not show all its phases.",
                KronmapWarning,
                stacklevel=2,
            )
        return form

    @classmethod
    @abstractmethod
    def _from(cls, alpha: Array, D0: Array, D1: Array) -> Self: ...

    @abstractmethod
    def to_process(self) -> RAP:
        """Return the RAP. `km.markovian` searches for a MAP equal to it."""


def _process(M: Array, P: Array, closing: Array) -> RAP:
    B, undo = to_ones(closing)
    D0 = -np.linalg.inv(undo @ M @ B)
    return (MAP if len(M) == 1 else RAP)(D0, -D0 @ undo @ P @ B, repair=True)


def _from_reduced(reduced: Array, joint: Array) -> RAP:
    M, P = algebra.realise(reduced, joint)
    return _process(M, P, np.eye(len(M))[0])


def _square(values: ArrayLike, n: int, name: str) -> Array:
    if np.size(values):
        matrix = square_array(values, name)
    else:
        matrix = np.zeros((0, 0))
    if len(matrix) != n:
        raise InvalidModelError(f"{name} must be {n} x {n}, but has shape {matrix.shape}.")
    return matrix


@dataclass(frozen=True)
class MomentForm(Form):
    """The moments of a gap, and the joint moments of two consecutive gaps.

    Attributes:
        moments: E[X^k] for k = 1 to 2n - 1.
        joint: E[X_0^i X_1^j] for i, j = 1 to n - 1.

    Examples:
        >>> km.MomentForm.of(km.MAP.ipp(2, 1, 1)).moments
        array([ 1.,  3., 15.])
    """

    moments: Array
    joint: Array

    @classmethod
    def _from(cls, alpha: Array, D0: Array, D1: Array) -> Self:
        process = RAP(D0, D1, repair=True)
        n = len(D0)
        joint = [[process.joint_moment((i, j)) for j in range(1, n)] for i in range(1, n)]
        moments = np.asarray(process.marginal().moment(np.arange(1, 2 * n)))
        return cls(moments, np.reshape(joint, (n - 1, n - 1)))

    def to_process(self) -> RAP:
        moments = np.append(1.0, real_array(self.moments, "moments", 1))
        n = len(moments) // 2
        joint = np.empty((n, n))
        joint[0], joint[:, 0], joint[1:, 1:] = (
            moments[:n],
            moments[:n],
            _square(self.joint, n - 1, "joint"),
        )
        scale = algebra.factorials(2 * n)
        return _from_reduced(
            algebra.exact(moments[: 2 * n]) / scale,
            algebra.exact(joint) / np.outer(scale[:n], scale[:n]),
        )

    def to_discrete(self) -> DRAP:
        """Return the DRAP, if these are moments of numbers of steps."""
        joint = convert_moments(self.joint, "raw", "rising") if np.size(self.joint) else self.joint
        return process_from_twin(
            MomentForm(convert_moments(self.moments, "raw", "rising"), joint).to_process()
        )

    def to_marked(self, classes: Mapping[str, ArrayLike]) -> MarkedRAP:
        """Return the `MarkedRAP` with E[X_0^i X_1^j; class] for i, j = 0 to n - 1, not `joint`."""
        n = (len(self.moments) + 1) // 2
        scale = algebra.factorials(2 * n)
        reduced = algebra.exact(np.append(1.0, self.moments)) / scale
        joints = {
            k: algebra.exact(_square(own, n, k)) / np.outer(scale[:n], scale[:n])
            for k, own in classes.items()
        }
        B, undo = to_ones(np.eye(n)[0])
        D0 = -np.linalg.inv(undo @ algebra.realise(reduced)[0] @ B)
        marks = {k: -D0 @ undo @ algebra.realise(reduced, own)[1] @ B for k, own in joints.items()}
        return MarkedRAP(D0, marks, repair=True)


@dataclass(frozen=True)
class LaplaceForm(Form):
    """Kim's n^2 parameters of the lag-1 joint Laplace transform.

    Attributes:
        a: The coefficients of det(s I - D0), from s^0 to s^(n-1).
        b: Those of the marginal transform's numerator, from s^1.
        c: Those of s^i t^j in the joint transform's numerator, from i, j = 1.

    Examples:
        >>> km.LaplaceForm.of(km.MAP.ipp(2, 1, 1)).a
        array([2., 4.])
    """

    a: Array
    b: Array
    c: Array

    @classmethod
    def _from(cls, alpha: Array, D0: Array, D1: Array) -> Self:
        n = len(D0)
        a = np.poly(D0)[::-1].real
        adjugate = [np.eye(n)]  # Its coefficients, from the highest power of s down.
        for k in range(n - 1, 1, -1):
            adjugate.append(adjugate[-1] @ D0 + a[k] * np.eye(n))
        C = np.array(adjugate[::-1])[: n - 1]
        left = alpha @ C @ D1
        right = C @ D1.sum(axis=1)
        return cls(a[:n], left.sum(axis=1), left @ right.T)

    def _polynomials(self) -> tuple[Array, Array]:
        """Return the denominator, and the joint numerator, exactly."""
        a = algebra.exact(np.append(real_array(self.a, "a", 1), 1.0))
        n = len(a) - 1
        if np.size(self.b) != n - 1 or not a[0] > 0:
            raise InvalidModelError(
                f"a must start with a positive number, and b must have {n - 1} entries."
            )
        marginal = np.append(a[:1], algebra.exact(np.ravel(self.b) * 1.0))
        numerator = np.outer(marginal, marginal)
        numerator[1:, 1:] = algebra.exact(_square(self.c, n - 1, "c"))
        return a, numerator

    def transform(self, s: ArrayLike, t: ArrayLike = 0.0) -> Numbers:
        """Return E[exp(-s X_0 - t X_1)]; without `t`, the marginal transform."""
        a, numerator = (part.astype(float) for part in self._polynomials())
        x, y = np.broadcast_arrays(s, t)
        denominator = polynomial.polyval(x, a) * polynomial.polyval(y, a)
        return numbers(polynomial.polyval2d(x, y, numerator) / denominator, x.shape)

    def to_process(self) -> RAP:
        a, numerator = self._polynomials()
        n = len(numerator)
        expand = (
            algebra.series(a, 2 * n) * np.array([(-1) ** k for k in range(2 * n)], object)[:, None]
        )
        return _from_reduced(expand @ numerator[0] / a[0], expand[:n] @ numerator @ expand[:n].T)


@dataclass(frozen=True)
class CharacteristicForm(Form):
    """The process in the basis 1, D0 1, D0^2 1, ..., where D0 is a companion matrix.

    Attributes:
        a: The coefficients of det(s I - D0), from s^0 to s^(n-1).
        D1: The arrival matrix in that basis. The closing vector is e_1.

    Examples:
        >>> source = km.MAP.ipp(2, 1, 1)
        >>> km.equivalent(km.CharacteristicForm.of(source).to_process(), source)
        True
    """

    a: Array
    D1: Array

    @classmethod
    def _from(cls, alpha: Array, D0: Array, D1: Array) -> Self:
        scale = np.abs(np.trace(D0)) / len(D0)
        basis = np.column_stack(
            [np.linalg.matrix_power(D0 / scale, k).sum(axis=1) for k in range(len(D0))]
        )
        powers = scale ** np.arange(len(D0))
        return cls(
            np.poly(D0)[:0:-1].real, np.linalg.solve(basis, D1 @ basis) * powers / powers[:, None]
        )

    def to_process(self) -> RAP:
        a = real_array(self.a, "a", 1)
        D0 = np.eye(len(a), k=-1)
        D0[:, -1] = -a
        powers = (abs(a[0]) ** (1 / len(a))) ** np.arange(len(a))  # Takes the unit of time out.
        D0, D1 = (D * powers[:, None] / powers for D in (D0, _square(self.D1, len(a), "D1")))
        return _process(np.linalg.inv(-D0), np.linalg.solve(-D0, D1), np.eye(len(a))[0])


@dataclass(frozen=True)
class RealizationForm(Form):
    """The minimal realization of the moments, with e_1 as both initial and closing vector.

    Attributes:
        K: inv(-D0), which is tridiagonal here.
        R: The matrix inv(-D0) D1 from one arrival to the next.

    Examples:
        >>> km.RealizationForm.of(km.MAP.ipp(2, 1, 1)).K.round(3)
        array([[1.   , 0.707],
               [0.707, 1.   ]])
    """

    K: Array
    R: Array

    @classmethod
    def _from(cls, alpha: Array, D0: Array, D1: Array) -> Self:
        n = len(D0)
        M = algebra.exact(np.linalg.inv(-D0))
        left = [algebra.exact(alpha) / algebra.exact(alpha).sum()]
        right = [algebra.exact(np.ones(n))]
        for _ in range(2 * n - 1):
            left.append(left[-1] @ M)
            right.append(M @ right[-1])
        joint = np.array(left[:n]) @ algebra.exact(np.linalg.solve(-D0, D1)) @ np.array(right[:n]).T
        return cls(*algebra.realise(np.array(left).sum(axis=1), joint))

    def to_process(self) -> RAP:
        K = square_array(self.K, "K")
        return _process(K, _square(self.R, len(K), "R"), np.eye(len(K))[0])


@dataclass(frozen=True)
class JordanForm(Form):
    """The process in the Jordan basis of inv(-D0). The matrices may be complex.

    Attributes:
        E: The Jordan matrix, with its eigenvalues in falling order.
        R: The matrix inv(-D0) D1. The closing vector has a 1 at the end of each Jordan block.

    Examples:
        >>> km.JordanForm.of(km.MAP.ipp(2, 1, 1)).E.round(3)
        array([[1.707, 0.   ],
               [0.   , 0.293]])
    """

    E: Array
    R: Array

    @classmethod
    def _from(cls, alpha: Array, D0: Array, D1: Array) -> Self:
        M = np.linalg.inv(-D0)
        n = len(D0)
        values, vectors = np.linalg.eig(M)
        # Rounding splits an eigenvalue of multiplicity m by the m-th root of the precision.
        if np.linalg.cond(vectors) < 1e6:
            reach = 0.0
        else:
            reach = 4 * 1e-15 ** (1 / n)
        groups = {
            tuple(np.flatnonzero(np.abs(values - value) <= reach * abs(value))) for value in values
        }
        blocks = sorted(
            ((values[list(g)].mean(), len(g)) for g in groups),
            key=lambda b: (-b[0].real, b[0].imag),
        )
        spaces = [
            np.linalg.svd(np.linalg.matrix_power(M - v * np.eye(n), m))[2][-m:].conj().T
            for v, m in blocks
        ]
        parts = np.split(
            np.linalg.solve(np.hstack(spaces), np.ones(n)), np.cumsum([m for _, m in blocks])[:-1]
        )
        chains = [
            np.linalg.matrix_power(M - value * np.eye(n), m - 1 - j) @ space @ part
            for (value, m), space, part in zip(blocks, spaces, parts, strict=True)
            for j in range(m)
        ]
        basis = np.column_stack(chains)
        E = scipy.linalg.block_diag(*(value * np.eye(m) + np.eye(m, k=1) for value, m in blocks))
        return cls(np.real_if_close(E), np.real_if_close(np.linalg.solve(basis, M @ D1 @ basis)))

    def to_process(self) -> RAP:
        E = np.atleast_2d(self.E)
        R = np.atleast_2d(self.R)
        closing = np.append(1 - np.diag(E, 1).real, 1.0)
        depth = np.zeros(len(E))
        for i in np.flatnonzero(closing == 0)[::-1]:
            depth[i] = depth[i + 1] + 1
        powers = np.abs(np.diag(E)) ** depth  # Takes the unit of time out of the blocks.
        M, P = (Z * powers[:, None] / powers for Z in (E, R))
        M, P = (np.block([[Z.real, -Z.imag], [Z.imag, Z.real]]) for Z in (M, P))
        closing = np.append(closing, np.zeros(len(E)))
        real = invariant_span(closing[:, None], [M], 1e-13)[:, : len(E)]  # Conjugates pair up.
        return _process(real.T @ M @ real, real.T @ P @ real, real.T @ closing)
