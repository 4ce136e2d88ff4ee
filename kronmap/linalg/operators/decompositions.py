"""The trace, the determinant and the decompositions of an operator, from those of its factors."""

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from kronmap.errors import InvalidModelError, TooLargeError, warn
from kronmap.linalg.arrays import Array
from kronmap.linalg.factors import Factor, Term, matrix_factor, rows
from kronmap.linalg.memory import count_text
from kronmap.linalg.operators.algebra import LARGEST_BLOCK, term_diagonal
from kronmap.linalg.operators.solvers import single_product
from kronmap.linalg.operators.spectra import Spectrum, in_double

_NEARLY_SINGULAR = 1e-14  # The reciprocal of a condition number.
_ROUNDED = "The operator is singular to working precision, so its determinant is mostly rounding."


class Slogdet(NamedTuple):
    """The sign of a determinant, and the logarithm of its size."""

    sign: Any
    logabsdet: Any


class Eigh(NamedTuple):
    """Eigenvalues, and the operator whose columns are their eigenvectors."""

    eigenvalues: Array
    eigenvectors: Any


def trace(terms: Sequence[Term]) -> complex:
    """Return the trace. That of a product is the product of its factors'."""
    total: complex = 0.0
    for term in terms:
        if any(factor.shape[0] != factor.shape[1] for factor in term.factors):
            total += term_diagonal(term).sum()
            continue
        traces = [
            float(f.shape[0]) if f.kind == "identity" else in_double(f.diagonal()).sum()
            for f in term.factors
        ]
        total += term.scale * math.prod(traces)
    return total


def _formed(A: Any, what: str, structure: str) -> Factor:
    """Return an operator without the needed structure as one factor."""
    if A.shape[0] > LARGEST_BLOCK:
        raise TooLargeError(
            f"{what} needs {structure}, with factors of order up to {LARGEST_BLOCK:,}. Any other"
            f" operator is formed up to that order, and this one has {count_text(A.shape[0])}."
        )
    return matrix_factor(A.to_dense())


def _of_values(values: Array) -> Slogdet:
    sizes = np.abs(values)
    if not sizes.all():
        return Slogdet(0, -np.inf)
    sign: complex = (-1) ** int(np.count_nonzero(values.real < 0) % 2)
    if np.iscomplexobj(values):
        sign = cmath.exp(1j * np.angle(values).sum())
    return Slogdet(sign, np.log(sizes, out=sizes).sum())


def _of_factor(factor: Factor) -> Slogdet:
    if factor.kind == "identity":
        return Slogdet(1, 0.0)
    if factor.is_diagonal:
        return _of_values(in_double(factor.diagonal()))
    matrix = in_double(factor.to_dense())
    sizes = np.abs(matrix).max(axis=1) + 1e-300
    matrix = matrix / sizes[:, None]
    getrf, gecon = scipy.linalg.get_lapack_funcs(("getrf", "gecon"), (matrix,))
    lu, pivots, _ = getrf(matrix)
    sign, size = _of_values(np.diag(lu) * np.where(pivots == np.arange(len(lu)), 1, -1))
    if sign and gecon(lu, np.linalg.norm(matrix, 1))[0] < _NEARLY_SINGULAR:
        warn(_ROUNDED)
    return Slogdet(sign, size + np.log(sizes).sum())


def _of_product(term: Term) -> Slogdet:
    """Return the determinant: each factor's counts as often as the others have rows."""
    order = rows(term.factors)
    parts = [(_of_factor(factor), order // factor.shape[0]) for factor in term.factors]
    parts.append((_of_values(np.array([term.scale + 0.0])), order))
    if not all(part.sign for part, _ in parts):
        return Slogdet(0, -np.inf)
    sign = math.prod(
        part.sign ** (times % 2 if part.sign in (1, -1) else times) for part, times in parts
    )
    return Slogdet(sign, math.fsum(part.logabsdet * times for part, times in parts))


def slogdet(A: Any, terms: Sequence[Term], spectrum: Spectrum | None, shift: complex) -> Slogdet:
    """Return the determinant of A + shift I, in double precision."""
    if shift == 0 and (product := single_product(terms)):
        return _of_product(product)
    if spectrum is None:
        matrix = _formed(A, "slogdet", "a Kronecker product or sum").to_dense()
        return _of_factor(matrix_factor(matrix + shift * np.eye(len(matrix))))
    values = spectrum.eigenvalues(shift)
    if 0 < np.abs(values).min() <= spectrum.rounding(shift):
        warn(_ROUNDED)
    return _of_values(values)


def hermitian_spectrum(A: Any, spectrum: Spectrum | None) -> Spectrum:
    """Return the operator as Hermitian factors, or say why it is none."""
    if spectrum is not None and spectrum.is_hermitian:
        return spectrum
    factors = spectrum.factors if spectrum else ()
    culprits = [f"its factor {k}" for k, factor in enumerate(factors) if not factor.is_hermitian]
    if spectrum is None or A.shape[0] <= LARGEST_BLOCK:
        whole = _formed(A, "eigh", "a Kronecker product or sum")
        if whole.is_hermitian:
            return Spectrum(0.0, 1, [whole], True, type(A))
    culprit = [*culprits, "this one"][0]
    raise InvalidModelError(f"eigh needs a symmetric or Hermitian operator, but {culprit} is not.")


def cholesky(A: Any, terms: Sequence[Term]) -> Term:
    """Return the lower triangle L with L L^H = A. That of a product is the product of theirs."""
    product = single_product(terms)
    scale, factors = product or Term(1, (_formed(A, "cholesky", "one Kronecker product"),))
    roots = []
    for k, factor in enumerate(factors):
        name = f"its factor {k}" if product else "this one"
        if not factor.is_hermitian:
            raise InvalidModelError(
                f"cholesky needs a symmetric or Hermitian operator, but {name} is not."
            )
        if factor.kind != "identity" and in_double(factor.diagonal())[0].real < 0:
            factor, scale = factor.scaled(-1.0), -scale  # Two negative factors make a positive one.
        try:
            roots.append(_root(factor))
        except np.linalg.LinAlgError:
            raise InvalidModelError(
                f"cholesky needs a positive definite operator, but to working precision {name} is"
                " not definite."
            ) from None
    if scale.imag or not scale.real > 0:
        raise InvalidModelError("cholesky needs a positive definite operator; this one is not.")
    return Term(math.sqrt(scale.real), tuple(roots))


def _root(factor: Factor) -> Factor:
    if factor.kind == "identity":
        return factor
    if not factor.is_diagonal:
        return matrix_factor(np.linalg.cholesky(in_double(factor.to_dense())))
    diagonal = in_double(factor.diagonal()).real
    if not diagonal.min() > 0:
        raise np.linalg.LinAlgError
    return matrix_factor(sp.diags_array(np.sqrt(diagonal)))
