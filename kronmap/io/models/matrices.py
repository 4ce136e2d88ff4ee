"""The named matrices by which MATLAB and R tools hold a distribution or an arrival process.

| model | matrices |
| --- | --- |
| PH, ME, DPH, MG | `alpha`, `A` |
| MAP, RAP, DMAP, DRAP | `D0`, `D1` |
| Batch MAP | `D0`, then `Dk` for a batch of k, as in BuTools |
| Marked MAP | `D0`, the total `D1`, then `D1k` for class k, as in M3A and LINE |
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Matrix, square_array
from kronmap.models.checks import stored
from kronmap.models.distributions.discrete import DPH, MG
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.models.processes.discrete import DMAP, DRAP
from kronmap.models.processes.marked import BatchMAP, MarkedMAP, MarkedRAP
from kronmap.models.processes.process import MAP, RAP

_LONGEST_BATCH = 2000
_NEGLIGIBLE = 1e-13  # The share of the batches that may stay unlisted.
_TYPED = 1e-2  # Relative rounding of a total that was typed to a few digits.


@dataclass(frozen=True)
class Variables:
    """What a file holds: matrices by name, and the labels of the classes, if it has any."""

    matrices: dict[str, Matrix]
    labels: Sequence[str] = ()


def variables_of(model: Any) -> Variables:
    """Return the matrices of a model, in the order of their cell array."""
    labels: list[str] = []
    if isinstance(model, ME | MG):
        matrices = {"alpha": model.alpha[None], "A": model.A}
    elif isinstance(model, MarkedRAP):
        labels = list(model.marks)
        matrices = _marked_names([model.D0, model.total.D1, *model.marks.values()])
    elif isinstance(model, BatchMAP):
        matrices = _batch_names([model.D0, *_batches(model)])
    elif isinstance(model, RAP | DRAP):
        matrices = {"D0": model.D0, "D1": model.D1}
    else:
        raise InvalidModelError(
            f"A {type(model).__name__} has no (D0, D1) or (alpha, A). A component or a composition"
            " goes to .prism, .tra, .drn or .mtx; km.save writes any model."
        )
    return Variables({name: stored(M, name) for name, M in matrices.items()}, labels)


def _batches(model: BatchMAP) -> list[Matrix]:
    batches: list[Matrix] = []
    total = unlisted = model.epochs.D1.sum()
    while unlisted > _NEGLIGIBLE * total:
        if len(batches) == _LONGEST_BATCH:
            raise InvalidModelError("The batches are too long to list one matrix for each size.")
        batches.append(model.batch(len(batches) + 1))
        unlisted -= batches[-1].sum()
    return batches


def _batch_names(matrices: Sequence[Matrix]) -> dict[str, Matrix]:
    return {f"D{k}": D for k, D in enumerate(matrices)}


def _marked_names(matrices: Sequence[Matrix]) -> dict[str, Matrix]:
    hidden, total, *classes = matrices
    return {"D0": hidden, "D1": total} | {f"D1{k}": D for k, D in enumerate(classes, 1)}


def cell_names(cell: Sequence[Matrix]) -> dict[str, Matrix]:
    """Name the entries of a cell array. Of {alpha, A} and {D0, D1}, only D0 starts below zero."""
    first = cell[0]
    is_in_steps = (
        len(cell) == 2 and first.shape == (1, 1) and np.isclose(first.sum() + cell[1].sum(), 1)
    )
    is_vector = 1 in first.shape and first.sum() > 0 and not (is_in_steps and first.sum() < 1)
    if len(cell) == 2 and is_vector:
        return {"alpha": first, "A": cell[1]}
    return _batch_names(cell)


def model_of(variables: Variables, repair: bool) -> Any:
    """Build the model that the matrices describe."""
    found = variables.matrices
    if "D0" in found and "D1" in found:
        return _process(variables, repair)
    A = found.get("A", found.get("T"))
    if "alpha" in found and A is not None:
        if A.min() >= 0 or (not _no_negative_move(A) and _is_in_steps(A)):
            return (DPH if min(A.min(), found["alpha"].min()) >= 0 else MG)(found["alpha"], A)
        markovian = _no_negative_move(A) and found["alpha"].min() >= 0
        return (PH if markovian else ME)(found["alpha"], A)
    raise InvalidModelError(
        f"There are neither D0 and D1, nor alpha and A, but: {', '.join(found) or 'nothing'}."
    )


def _process(variables: Variables, repair: bool) -> Any:
    found = variables.matrices
    D0 = found["D0"]
    D1 = found["D1"]
    further = _numbered(found, "D", 2) or _numbered(found, "D1", 1)
    if not further and D0.shape == D1.shape and np.allclose((D0 + D1).sum(axis=1), 1, atol=_TYPED):
        return (DMAP if min(D0.min(), D1.min()) >= 0 else DRAP)(D0, D1, repair=repair)
    if not further:
        markovian = _no_negative_move(D0) and D1.min() >= 0
        return (MAP if markovian else RAP)(D0, D1, repair=repair)
    if not _is_total(D0, D1, further):
        return BatchMAP(D0, [D1, *further], repair=repair)
    labels = variables.labels
    if len(set(labels)) != len(further):
        labels = [str(k + 1) for k in range(len(further))]
    markovian = _no_negative_move(D0) and min(D.min() for D in further) >= 0
    return (MarkedMAP if markovian else MarkedRAP)(
        D0, dict(zip(labels, further, strict=True)), repair=repair
    )


def _numbered(found: dict[str, Matrix], prefix: str, first: int) -> list[Matrix]:
    names = (f"{prefix}{k}" for k in itertools.count(first))
    return [found[name] for name in itertools.takewhile(found.__contains__, names)]


def _is_total(D0: Matrix, D1: Matrix, further: Sequence[Matrix]) -> bool:
    """Tell whether D1 sums the further matrices, and by itself makes D0 a generator."""
    if any(D.shape != D0.shape for D in (D1, *further)):
        return False
    others = sum(further[1:], further[0])
    excess_as_total = np.abs((D0 + D1).sum(axis=1)).sum()
    excess_as_batches = np.abs((D0 + D1 + others).sum(axis=1)).sum()
    agrees = abs(D1 - others).sum() <= _TYPED * D1.sum()
    return bool(agrees and excess_as_total < excess_as_batches)


def _no_negative_move(A: Matrix) -> bool:
    return bool((A < 0).sum() == (A.diagonal() < 0).sum())


def _is_in_steps(A: Matrix) -> bool:
    """Tell whether the powers of a matrix die out, while its exponential does not."""
    values = np.linalg.eigvals(square_array(A, "A"))
    return bool(values.real.max() >= 0 and np.abs(values).max() < 1)
