"""Sums, mixtures, minima and maxima of independent distributions. PHs give a PH, and else an ME.

A sum runs one chain after the other, a mixture runs one of them, and a minimum or a maximum runs
them side by side (Neuts, 1981, section 2.2).
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, cast

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, dense, formed
from kronmap.linalg.memory import require_dense
from kronmap.models.checks import DENSE_ORDER, distribution
from kronmap.models.distributions.discrete import DPH, MG, from_twin
from kronmap.models.distributions.phase_type import ME, PH, unchecked


def _checked(parts: Sequence[Any], caller: str) -> Sequence[ME]:
    if not parts or not all(isinstance(part, ME) for part in parts):
        raise InvalidModelError(f"{caller} needs PH or ME distributions, or else all DPH or MG.")
    return parts


def _made(parts: Sequence[ME], alpha: Array, A: Matrix, exits: Array) -> ME:
    kind = PH if all(isinstance(part, PH) for part in parts) else ME
    return unchecked(kind, alpha, A, exits)


def _in_turn(a: ME, b: ME) -> ME:
    onward = sp.csr_array(a.exit_rates[:, None]) @ sp.csr_array(b.alpha[None])
    A = sp.block_array([[formed(a.A), onward], [None, formed(b.A)]], format="csr")
    alpha = np.append(a.alpha, a.mass_at_zero * b.alpha)
    exits = np.append(a.exit_rates * b.mass_at_zero, b.exit_rates)
    stays_sparse = len(alpha) > DENSE_ORDER and isinstance(a, PH) and isinstance(b, PH)
    return _made((a, b), alpha, A if stays_sparse else dense(A), exits)


def _of_counts(distributions: Sequence[Any]) -> list[ME] | None:
    """Return the continuous twins, if all are discrete."""
    are_discrete = distributions and all(isinstance(own, MG) for own in distributions)
    return [own.continuous for own in distributions] if are_discrete else None


def convolve(*distributions: ME | MG) -> Any:
    """Return the distribution of the sum.

    Args:
        *distributions: Independent PH or ME distributions; or all DPH or MG.

    Returns:
        A PH if all are PHs, and else an ME.

    Raises:
        InvalidModelError: One of them is neither a PH nor an ME.

    Examples:
        >>> km.convolve(km.PH.exponential(1), km.PH.erlang(2, 4)).mean()
        1.5
    """
    if twins := _of_counts(distributions):
        return from_twin(convolve(*twins))
    return reduce(_in_turn, _checked(distributions, "convolve"))


def mixture(weights: ArrayLike, distributions: Sequence[ME | MG]) -> Any:
    """Return the distribution that is each of the given ones with its weight.

    Args:
        weights: The probability of each distribution.
        distributions: PH or ME distributions; or all DPH or MG.

    Returns:
        A PH if all are PHs, and else an ME.

    Raises:
        InvalidModelError: The weights are no probabilities, or not one for each distribution.

    Examples:
        >>> km.mixture([0.5, 0.5], [km.PH.exponential(1), km.PH.erlang(3)]).mean()
        2.0
    """
    if twins := _of_counts(distributions):
        return from_twin(mixture(weights, twins))
    shares = distribution(weights, "the weights")
    parts = _checked(distributions, "mixture")
    if len(shares) != len(parts):
        raise InvalidModelError(f"There are {len(shares)} weights but {len(parts)} distributions.")
    alpha = np.concatenate([share * part.alpha for share, part in zip(shares, parts, strict=True)])
    A = scipy.linalg.block_diag(*(dense(part.A) for part in parts))
    return _made(parts, alpha, A, np.concatenate([part.exit_rates for part in parts]))


def _race(a: ME, b: ME) -> ME:
    require_dense([a.order * b.order] * 2, "The matrix of both distributions side by side")
    A = np.kron(dense(a.A), np.eye(b.order)) + np.kron(np.eye(a.order), dense(b.A))
    return _made(
        (a, b), np.kron(a.alpha, b.alpha), A, np.add.outer(a.exit_rates, b.exit_rates).ravel()
    )


def _in_step(a: MG, b: MG, until_both: bool) -> MG:
    """Return the steps until one of two chains has ended, or both. They step at the same time."""
    require_dense(
        [(a.order + 1) * (b.order + 1)] * 2, "The matrix of both distributions side by side"
    )
    alpha = np.kron(*(np.append(own.alpha, own.mass_at_zero) for own in (a, b)))
    P = np.kron(dense(a.with_end), dense(b.with_end))
    ended = np.add.outer(*(np.eye(own.order + 1)[-1] for own in (a, b))).ravel()
    is_going = ended <= until_both
    kind = DPH if isinstance(a, DPH) and isinstance(b, DPH) else MG
    return kind(alpha[is_going], P[is_going][:, is_going])


def earliest(distributions: Sequence[Any]) -> ME | MG:
    """Return the distribution of the minimum."""
    if _of_counts(distributions):
        return cast(MG, reduce(partial(_in_step, until_both=False), distributions))
    return reduce(_race, _checked(distributions, "minimum"))


def _later(a: ME, b: ME) -> ME:
    """Return the maximum of two times: when one has ended, the other goes on alone."""
    both = _race(a, b)
    A = scipy.linalg.block_diag(both.A, dense(a.A), dense(b.A))
    b_ends = np.kron(np.eye(a.order), b.exit_rates[:, None])
    a_ends = np.kron(a.exit_rates[:, None], np.eye(b.order))
    A[: both.order, both.order :] = np.hstack([b_ends, a_ends])
    alpha = np.concatenate([both.alpha, a.alpha * b.mass_at_zero, b.alpha * a.mass_at_zero])
    exits = np.concatenate([np.zeros(both.order), a.exit_rates, b.exit_rates])
    return _made((a, b), alpha, A, exits)


def latest(distributions: Sequence[Any]) -> ME | MG:
    """Return the distribution of the maximum."""
    if _of_counts(distributions):
        return cast(MG, reduce(partial(_in_step, until_both=True), distributions))
    return reduce(_later, _checked(distributions, "maximum"))
