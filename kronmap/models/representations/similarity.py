"""Other representations of the same model: the smallest, a Markovian one, the canonical one.

For any regular B whose rows sum to 1, (alpha B, inv(B) D0 B, inv(B) D1 B) is the same process. The
canonical form is Cumani's (1982). A Markovian B is sought by least squares on the negative
entries, for the problem posed by Telek and Horvath (2007).
"""

from typing import Any

import numpy as np

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.linalg.arrays import Array, Seed, dense, whole_number
from kronmap.linalg.equations.subspaces import RANK_TOLERANCE, same_words, smallest_basis
from kronmap.models.distributions.discrete import DPH, MG, from_twin
from kronmap.models.distributions.paths import is_acyclic
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.models.processes.discrete import DMAP, DRAP, process_from_twin
from kronmap.models.processes.marked import MarkedMAP, MarkedRAP
from kronmap.models.processes.process import MAP, RAP, as_process

_NEGLIGIBLE = 1e-10  # A negative entry this small, at a mean of 1, is rounding.


def _stepped(twin: Any) -> Any:
    """Return the model in discrete time of a continuous twin."""
    return from_twin(twin) if isinstance(twin, ME) else process_from_twin(twin)


def _system(model: ME | RAP | MarkedRAP) -> tuple[Array, list[Array]]:
    """Return the start and the matrices. The inverse shows slow phases beside fast ones."""
    if isinstance(model, ME):
        return model.alpha, [dense(model.A), np.linalg.inv(dense(model.A))]
    if isinstance(model, MarkedRAP):
        D0 = dense(model.D0)
        marked = [np.linalg.solve(-D0, dense(model.marks[label])) for label in sorted(model.marks)]
        return model.total.alpha, [D0, np.linalg.inv(D0), *marked]
    process = as_process(model)
    D0 = dense(process.D0)
    D1 = dense(process.D1)
    return process.alpha, [D0, np.linalg.inv(D0), np.linalg.solve(-D0, D1)]


def minimal(model: Any, *, tol: float = RANK_TOLERANCE) -> Any:
    """Return an ME or RAP of the least order that equals a distribution or a process.

    A model that is minimal already is returned as it is, and one of order 1 is Markovian.

    Args:
        model: A PH, ME, MAP or RAP; a marked one, or one in discrete time.
        tol: A direction smaller than this, relative to the rates, counts as none.

    Returns:
        An equal model. A smaller one need not be Markovian.

    Raises:
        InvalidModelError: `model` is none of these.

    Examples:
        >>> km.minimal(km.PH.harmonic(5)).order
        1
    """
    if isinstance(model, MG | DRAP):
        twin = minimal(model.continuous, tol=tol)
        return model if twin.order == model.order else _stepped(twin)
    start, matrices = _system(model)
    V, W = smallest_basis(start, matrices, np.ones(len(start)), tol)
    if len(W) == len(start):
        return model
    if isinstance(model, MarkedRAP):
        marks = {label: W @ dense(D) @ V for label, D in model.marks.items()}
        return (MarkedMAP if len(W) == 1 else MarkedRAP)(W @ matrices[0] @ V, marks, repair=True)
    if isinstance(model, ME):
        return (PH if len(W) == 1 else ME)(start @ V, W @ matrices[0] @ V)
    return (MAP if len(W) == 1 else RAP)(W @ matrices[0] @ V, W @ dense(model.D1) @ V, repair=True)


def equivalent(a: Any, b: Any, *, tol: float = 1e-8) -> bool:
    """Tell whether two distributions, or two processes, are the same, whatever their orders.

    Args:
        a: Any model that `minimal` takes.
        b: Another. Beside a process, a distribution stands for its renewal process.
        tol: The relative difference that still counts as none.

    Returns:
        Whether they are the same.

    Raises:
        InvalidModelError: One is none of these.

    Examples:
        >>> km.equivalent(km.PH.harmonic(5), km.PH.exponential())
        True
    """
    if isinstance(a, MG | DRAP) or isinstance(b, MG | DRAP):
        are_discrete = isinstance(a, MG | DRAP) and isinstance(b, MG | DRAP)
        return are_discrete and equivalent(a.continuous, b.continuous, tol=tol)
    if set(getattr(a, "marks", ())) != set(getattr(b, "marks", ())):
        return False
    if isinstance(a, ME) != isinstance(b, ME):
        a = as_process(a)
        b = as_process(b)
    return same_words(_system(a), _system(b), tol)


def canonical_form(distribution: ME | MG) -> Any:
    """Return an acyclic PH as one line of phases with rising rates, which is left at its end.

    Any PH or ME with real eigenvalues is tried. `reversed()` gives the second canonical form.

    Args:
        distribution: A PH or ME; or a DPH or MG with no negative eigenvalue.

    Returns:
        A PH, or a DPH, of the same order. `km.monocyclic_form` may raise the order.

    Raises:
        InvalidModelError: There is no acyclic form of this order.
        ConvergenceError: Doubles cannot hold the transformation.

    Examples:
        >>> km.canonical_form(km.PH.hyper_exponential([0.5, 0.5], [1, 2])).alpha
        array([0.25, 0.75])
    """
    if isinstance(distribution, MG):
        found = from_twin(canonical_form(distribution.continuous))
        if not isinstance(found, DPH):
            raise InvalidModelError(
                "The matrix has a negative eigenvalue, so there is no acyclic form."
            )
        return found
    A = dense(distribution.A)
    acyclic = is_acyclic(A)
    eigenvalues = np.diag(A) if acyclic else np.linalg.eigvals(A)
    if (np.abs(eigenvalues.imag) > 1e-7 * np.abs(eigenvalues)).any():
        raise InvalidModelError("The matrix has complex eigenvalues, so there is no acyclic form.")
    rates = np.sort(-eigenvalues.real)
    alpha = np.zeros(len(A))
    column = distribution.exit_rates
    for i in reversed(range(len(A))):  # The columns of the B with A B = B A', from the last.
        column = column / rates[i]
        alpha[i] = distribution.alpha @ column
        column = A @ column + rates[i] * column
    if abs(alpha.sum() - distribution.alpha.sum()) > 1e-9:
        raise ConvergenceError(
            "The canonical form of this matrix cannot be found in double precision."
        )
    if alpha.min() < -1e-9:
        raise InvalidModelError(
            f"There is no acyclic form of order {len(A)}: phase {alpha.argmin()} would have weight"
            f" {alpha.min():.3g}."
        )
    alpha = np.maximum(alpha, 0)
    return PH.canonical(alpha * distribution.alpha.sum() / alpha.sum(), rates)


def markovian(model: Any, *, starts: int = 40, rng: Seed = 0) -> Any:
    """Search for a PH equal to an ME, or a MAP equal to a RAP, of the same order.

    Args:
        model: An ME, a RAP, a `MarkedRAP`, an MG or a DRAP. A Markovian one is returned as it is.
        starts: The number of bases to start from.
        rng: Seeds them.

    Returns:
        The PH, MAP, `MarkedMAP`, DPH or DMAP.

    Raises:
        ConvergenceError: None was found. There may be none; `km.approximate` gives a near one.

    Examples:
        >>> km.markovian(km.ME([2, -1], [[-1, 0], [0, -2]]))
        <PH of order 2: mean 1.5, sd 1.11803>
    """
    if isinstance(model, PH | MAP | MarkedMAP | DPH | DMAP):
        return model
    is_discrete = isinstance(model, MG | DRAP)
    twin = model.continuous if is_discrete else model
    if isinstance(twin, ME):
        D0, arrivals, mean = twin.A, [np.outer(twin.exit_rates, twin.alpha)], twin.mean()
    else:
        D0, mean = twin.D0, 1 / twin.rate()
        arrivals = list(twin.marks.values()) if isinstance(twin, MarkedRAP) else [twin.D1]
    hidden = dense(D0) + is_discrete * np.eye(twin.order)
    B = _markovian_basis([mean * dense(M) for M in (hidden, *arrivals)], is_discrete, starts, rng)
    first, *others = (np.linalg.solve(B, dense(M) @ B) for M in (hidden, *arrivals))
    first = np.where(np.eye(len(B)) > is_discrete, first, np.maximum(first, 0))
    others = [np.maximum(M, 0) for M in others]
    if isinstance(twin, MarkedRAP):
        return MarkedMAP(first, dict(zip(twin.marks, others, strict=True)), repair=True)
    if not isinstance(twin, ME):
        return (DMAP if is_discrete else MAP)(first, others[0], repair=True)
    alpha = np.maximum(twin.alpha @ B, 0)
    return DPH(alpha, first) if is_discrete else PH(alpha, MAP(first, others[0], repair=True).D0)


def _markovian_basis(matrices: list[Array], is_discrete: bool, starts: int, rng: Seed) -> Array:
    """Return a basis in which no entry is negative, but a first diagonal in continuous time."""
    from scipy.optimize import least_squares

    n = len(matrices[0])
    counts = np.ones((len(matrices), n, n), bool)
    counts[0] &= is_discrete | ~np.eye(n, dtype=bool)

    def basis(x: Array) -> Array:
        return np.asarray(x.reshape(n, n) + (1 - x.reshape(n, n).sum(axis=1, keepdims=True)) / n)

    def deficits(x: Array, margin: float) -> Array:
        B = basis(x)
        return np.asarray(np.minimum((np.linalg.inv(B) @ matrices @ B)[counts] - margin, 0))

    def slopes(x: Array, margin: float) -> Array:
        B = basis(x)
        undo = np.linalg.inv(B)
        blocks = [np.kron(M @ undo, np.eye(n)) - np.kron(undo, M.T) for M in undo @ matrices @ B]
        full = np.vstack(blocks)[counts.ravel()] @ np.kron(np.eye(n), np.eye(n) - 1 / n)
        return np.asarray(full * (deficits(x, margin) < 0)[:, None])

    closest = np.inf
    count = whole_number(starts, "starts", 1)
    for x in _first_bases(matrices[0], count, np.random.default_rng(rng)):
        try:
            for margin in (1e-2, 1e-4, 0.0):
                tight: Any = {} if margin else {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
                steps = 100 if margin else 600
                x = least_squares(
                    deficits, x.ravel(), slopes, args=(margin,), max_nfev=steps, **tight
                ).x
        except np.linalg.LinAlgError:
            continue
        closest = min(closest, -deficits(x, 0.0).min())
        if closest < _NEGLIGIBLE:
            return basis(x)
    raise ConvergenceError(
        f"No Markovian form of order {n} was found: at a mean of 1, the best has an entry of"
        f" {-closest:.2g}. There may be none; km.approximate gives a near one, and"
        " km.monocyclic_form a larger one."
    )


def _first_bases(D0: Array, count: int, rng: np.random.Generator) -> list[Array]:
    """Return the basis of real eigenvectors, the given one, and random changes of both."""
    values, vectors = np.linalg.eig(D0)
    real = np.where(values.imag < 0, vectors.imag, vectors.real)
    spectral = real * np.linalg.lstsq(real, np.ones(len(D0)))[0]
    if np.linalg.cond(spectral) < 1e10:
        bases = [spectral, np.eye(len(D0))]
    else:
        bases = [np.eye(len(D0))]
    if len(bases) == 2:  # In a balanced basis every mode has a column of unit size.
        bases.append(real / np.linalg.norm(real, axis=0))
    noise = (np.eye(len(D0)) + rng.standard_normal(D0.shape) * rng.random() for _ in range(count))
    return [*bases, *(bases[i % len(bases)] @ change for i, change in enumerate(noise))][:count]
