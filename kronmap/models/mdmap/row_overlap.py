"""The integral of the product of two MDMAPs' densities over some consecutive rows.

This is the distance of Horvath (2015), with one small overlap matrix for each pair of columns in
place of the Kronecker sum of all phases.
"""

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.sylvester import Schur, sylvester_solver
from kronmap.linalg.memory import require_dense
from kronmap.models.distributions.mixtures import Erlangs
from kronmap.models.mdmap.columns import Branches, Column
from kronmap.models.mdmap.couplings.explicit import PortChain, explicit_chain
from kronmap.models.mdmap.couplings.regimes import regimes_from
from kronmap.models.mdmap.model import MDMAP, chain_of, without_clock


def _branch_overlaps(a: Branches, b: Branches) -> Array:
    """Return the overlap of each pair of branches, in closed form."""
    first = Erlangs(a.means, a.orders)
    second = Erlangs(b.means, b.orders)
    m = first.shapes[:, None]
    n = second.shapes
    total = np.add.outer(first.rates, second.rates)
    share = first.rates[:, None] / total
    logs = gammaln(m + n - 1) - gammaln(m) - gammaln(n) + xlogy(m, share) + xlog1py(n, -share)
    smooth = np.where(np.outer(~first.constant, ~second.constant), total * np.exp(logs), 0)
    return np.asarray(
        smooth + np.outer(first.constant, second.constant) * np.equal.outer(a.means, b.means)
    )


def port_overlaps(a: Column, b: Column) -> Array:
    """Return the overlaps by (state of a, state of b, exit of a, exit of b)."""
    require_dense([a.states, b.states, len(a.exits), len(b.exits)], "The overlaps of two columns")
    if isinstance(a, Branches) and isinstance(b, Branches):
        return np.asarray(
            np.einsum("ij,ix,jy->ijxy", _branch_overlaps(a, b), np.eye(a.states), np.eye(b.states))
        )
    (enter_a, A, leave_a), (enter_b, B, leave_b) = (
        [M.toarray() for M in c.phases()] for c in (a, b)
    )
    solve = sylvester_solver(Schur.of(A), Schur.of(B.T))
    parts = [[enter_a @ solve(-np.outer(x, y)) @ enter_b.T for y in leave_b.T] for x in leave_a.T]
    return np.transpose(parts, (2, 3, 0, 1))


def row_overlap(a: MDMAP, b: MDMAP, k: int) -> float:
    """Run both couplings side by side, with each pair of columns as one overlap matrix."""
    if len(a.names) != len(b.names):
        raise InvalidModelError(f"The models have {len(a.names)} and {len(b.names)} columns.")
    if [own.shift for own in a.columns] != [own.shift for own in b.columns]:
        raise InvalidModelError("The columns of the two models must have the same shifts.")
    a = without_clock(a)
    b = without_clock(b)
    pairs = [port_overlaps(x, y) for x, y in zip(a.columns, b.columns, strict=True)]
    first = chain_of(a).as_regimes()
    second = chain_of(b).as_regimes()
    if first is None or second is None:
        return _on_ports(explicit_chain(chain_of(a)), explicit_chain(chain_of(b)), pairs, k)
    shares = [regimes_from(side).shares() for side in (first, second)]
    require_dense(list(map(len, shares)), "The pairs of both models' regimes")
    joint = np.outer(*shares)
    row = np.ones(joint.shape)
    for x, y, pair in zip(first.mixes, second.mixes, pairs, strict=True):
        row *= x @ pair.sum(axis=(2, 3)) @ y.T
    for _ in range(k):
        joint = second.after(first.after((joint * row).T, 1).T, 1)
    return float(joint.sum())


def _on_ports(a: PortChain, b: PortChain, pairs: list[Array], k: int) -> float:
    require_dense(
        [max(a.coupling.ports.shape), max(b.coupling.ports.shape)], "The ports of both models"
    )
    joint = np.outer(a.vector, b.vector)
    K = len(pairs)
    sides = [(c.coupling.memory, *map(len, c.coupling.entries)) for c in (a, b)]
    for _ in range(k):
        joint = joint.reshape(*sides[0], *sides[1])
        for j, pair in enumerate(pairs):
            used = pair[np.ix_(a.coupling.entries[j], b.coupling.entries[j])]
            axes = (
                1 + j,
                2 + K + j,
            )
            joint = np.moveaxis(np.tensordot(joint, used, (axes, (0, 1))), (-2, -1), axes)
        joint = a.coupling.ports.T @ joint.reshape(a.coupling.ports.shape[0], -1) @ b.coupling.ports
    return float(joint.sum())
