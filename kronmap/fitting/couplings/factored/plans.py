"""The small problem of ALS: least squares over one joint distribution with fixed margins."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from kronmap.linalg.arrays import Array
from kronmap_kernels.terms.least_squares import admm, to_margins

_STEPS = 25  # Of ADMM. It goes on from there in the next sweep.
_STIFFNESS = 0.05  # ADMM's penalty, over the mean curvature.
_UNSEEN = 1e-3  # Directions of the ports that the functions feel less than this are left out.


class Margins(NamedTuple):
    """What flows (group, row, column) must sum to, and the usual `weights` of the columns."""

    rows: Array
    columns: Array
    weights: Array

    def rounded(self, flows: Array) -> Array:
        """Return the nearest flows that are not negative, and have these margins."""
        found = np.maximum(flows, 0).reshape(*self.rows.shape, -1)
        to_margins(found, self.rows, self.columns)
        return found.reshape(flows.shape)


def basis_of(functions: Array, weights: Array) -> Array:
    """Return rows that span some functions, centred and orthonormal under the weights."""
    roots = np.sqrt(weights)
    centred = (functions - (functions @ weights)[:, None]) * roots
    _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    return np.asarray(directions[sizes > max(_UNSEEN * sizes[0], 1e-9)] / roots)


def _regularised_inverse(A: Array, ridge: float) -> Array:
    """Return the inverse of A'A + ridge I, by way of the smaller Gram matrix."""
    is_wide = len(A) < A.shape[1]
    gram = A @ A.T if is_wide else A.T @ A
    gram.flat[:: len(gram) + 1] += ridge
    root = lapack.dtrtri(lapack.dpotrf(gram.T, lower=True)[0], lower=True)[0]
    if not is_wide:
        return np.asarray(root.T @ root)
    whitened = root @ A
    return np.asarray((np.eye(A.shape[1]) - whitened.T @ whitened) / ridge)


def improved(
    given: Array,
    margins: Margins,
    basis: Array,
    slopes: Array,
    errors: Array,
    dual: Array,
    damping: float,
    penalty: float = 0.0,
) -> Array:
    """Return a conditional distribution with the same margins, and smaller squared errors.

    Args:
        given: The distribution of the column, given the row: (rows, columns).
        margins: What stays fixed.
        basis: Functions of the column, from `basis_of`.
        slopes: Errors x (rows, functions): the derivatives by each row's mean of each function.
        errors: Times the roots of their weights, as are the slopes.
        dual: ADMM's multipliers, which are updated.
        damping: The price of a change, over the mean curvature.
        penalty: The weight of the squared entries.
    """
    shape = (*margins.rows.shape, given.shape[1])
    row_roots = np.sqrt(margins.rows)
    column_roots = np.sqrt(margins.weights)
    units = row_roots[..., None] / column_roots
    along = row_roots / np.linalg.norm(row_roots, axis=1, keepdims=True)
    A = slopes.reshape(len(errors), *along.shape, len(basis)) / row_roots[..., None]
    A -= along[..., None] * np.einsum("tgrq,gr->tgq", A, along)[:, :, None]
    A = A.reshape(slopes.shape)
    if not A.size or not (curvature := float(np.vdot(A, A)) / min(A.shape)) > 1e-200:
        return given

    stiffness = _STIFFNESS * curvature
    ridge = stiffness + damping * curvature
    inverse = _regularised_inverse(A, ridge)
    directions = np.ascontiguousarray(basis * column_roots)
    shrink = stiffness / (stiffness + penalty / units**2)
    scaled = dual.reshape(shape) / stiffness
    plan = admm(
        given.reshape(shape) * units,
        along,
        column_roots,
        directions,
        stiffness * inverse,
        -inverse @ (errors @ A),
        stiffness / ridge,
        shrink,
        scaled,
        _STEPS,
    )
    dual[...] = stiffness * scaled.reshape(dual.shape)
    flows = margins.rounded(plan * row_roots[..., None] * column_roots)
    step = (flows / flows.sum(axis=2, keepdims=True)).reshape(given.shape) - given

    # ADMM stops early, so the best point on the way is taken. The error cannot rise.
    change = slopes @ (step @ basis.T).ravel()
    gain = -errors @ change - penalty * np.vdot(given, step)
    cost = change @ change + penalty * np.vdot(step, step)
    return np.asarray(given + np.clip(gain / (cost + 1e-300), 0, 1) * step)
