"""What one column of a product form or a train sees of the others.

`seen[l, f, x, r]` is the mean of function f of column l's port, after exit x and under term r. The
first functions are the chances of the next exits. `joints[l]` is the distribution of the terms of
the own column and of column l; a product form has none, as its terms are the same. `exits[p]` is
the distribution of the exits of a pair, with the lower column first.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import vector_kernel

Array = NDArray[Any]
_NEGLIGIBLE = 1e-100  # Smaller numbers would soon be subnormal, which is slow.


@vector_kernel
def term_joints(links: Array, shares: Array, k: int, first: int, last: int, out: Array) -> None:
    """Set `out[l]` for the places `first` to `last` of a train, by products outward from k."""
    R = shares.shape[1]
    out[k] = np.diag(shares[k])
    link = np.empty((R, R))
    for step in (1, -1):
        for l in range(k + step, last + 1 if step > 0 else first - 1, step):
            for r in range(R):
                for s in range(R):
                    if step > 0:
                        link[r, s] = links[l, r, s]
                    else:
                        link[r, s] = shares[l, s] * links[l + 1, s, r] / shares[l + 1, r]
            for q in range(R):
                out[l, q] = 0
                for r in range(R):
                    weight = out[l - step, q, r]
                    if weight > _NEGLIGIBLE:
                        for s in range(R):
                            out[l, q, s] += weight * link[r, s]


@vector_kernel
def _by_own_term(seen: Array, shares: Array, joints: Array, l: int, f: int, out: Array) -> None:
    """Weigh a function of column l by the chance of each term of the own column."""
    x, R = out.shape
    for y in range(x):
        if not len(joints):
            for r in range(R):
                out[y, r] = shares[r] * seen[l, f, y, r]
            continue
        for r in range(R):
            total = 0.0
            for s in range(R):
                total += joints[l, r, s] * seen[l, f, y, s]
            out[y, r] = total


@vector_kernel
def _by_own_exit(exits: Array, p: int, is_lower: bool, other: Array, f: int, out: Array) -> None:
    """Weigh `other[f]`, which goes by the other column's exit, by the pair's exits."""
    x, R = out.shape
    for a in range(x):
        for r in range(R):
            out[a, r] = 0
        for y in range(x):
            weight = exits[p, a, y] if is_lower else exits[p, y, a]
            for r in range(R):
                out[a, r] += weight * other[f, y, r]


@vector_kernel
def settle(
    seen: Array,
    shares: Array,
    joints: Array,
    k: int,
    others: Array,
    pairs: Array,
    exits: Array,
    tol: float,
    most_steps: int,
) -> Array:
    """Step the exits of column k's pairs toward their stationary distribution.

    Returns each pair's last change, which is below `tol` unless the steps ran out.
    """
    x, R = seen.shape[2:]
    own = seen[k, :x].reshape(x, x * R)
    other = np.empty((x, x, R))
    met = np.empty((x, R))
    flat = met.reshape(x * R)
    stepped = np.empty((x, x))
    changes = np.zeros(len(others))
    for i in range(len(others)):
        l, p = others[i], pairs[i]
        for b in range(x):
            _by_own_term(seen, shares, joints, l, b, other[b])
        for _ in range(most_steps):
            for b in range(x):
                _by_own_exit(exits, p, k < l, other, b, met)
                for a in range(x):
                    total = 0.0
                    for c in range(x * R):
                        total += own[a, c] * flat[c]
                    stepped[(a, b) if k < l else (b, a)] = total
            changes[i] = 0
            for a in range(x):
                for b in range(x):
                    changes[i] += abs(stepped[a, b] - exits[p, a, b])
                    exits[p, a, b] = stepped[a, b]
            if changes[i] < tol:
                break
    return changes


@vector_kernel
def partner_rows(
    seen: Array,
    shares: Array,
    joints: Array,
    k: int,
    others: Array,
    functions: Array,
    pairs: Array,
    exits: Array,
) -> Array:
    """Return E[a function of another column; exit and term of column k], for each of some."""
    x, R = seen.shape[2:]
    rows = np.empty((len(others), x, R))
    other = np.empty((1, x, R))
    for t in range(len(others)):
        _by_own_term(seen, shares, joints, others[t], functions[t], other[0])
        _by_own_exit(exits, pairs[t], k < others[t], other, 0, rows[t])
    return rows
