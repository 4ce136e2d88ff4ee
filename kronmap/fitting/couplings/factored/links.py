"""The ALS steps for the links of a train whose rows are independent.

The mean product of two functions is (left product) x (link) x (right product), for any link between
their columns. The products are kept from both ends, so all links together cost what the pairs do.
"""

import numpy as np

from kronmap.fitting.couplings.factored.layout import ColumnLayout, Terms
from kronmap.fitting.couplings.factored.plans import Margins, basis_of, improved
from kronmap.fitting.couplings.goals import Goals
from kronmap.linalg.arrays import Array

_UNSEEN = 1e-8  # Of a Gram matrix's largest eigenvalue.


def _right_products(means: Array, links: Array) -> list[Array]:
    """Return, for each place, the means of the functions from there on, given its term."""
    products = [means[-1]]
    for k in range(len(means) - 2, -1, -1):
        products.append(np.vstack([means[k], products[-1] @ links[k + 1].T]))
    return products[::-1]


def _wanted(means: Array, shares: Array, rights: list[Array], goals: Goals) -> Array:
    """Return a target of equal weight for every pair of functions.

    Each lies between the present value and the goal, as far as the goal's weight goes. Coming
    nearer to these comes nearer to the goals too.
    """
    K, F, _ = means.shape
    table = np.zeros((K * F, K * F))
    for k in range(K):
        table[k * F : (k + 1) * F, k * F :] = means[k] * shares[k] @ rights[k].T
    first, second = goals.k * F + goals.f, goals.l * F + goals.g
    places = np.minimum(first, second) * K * F + np.maximum(first, second)
    pull = np.bincount(places, goals.weights * (goals.values - table.flat[places]), table.size)
    return np.asarray(table + pull.reshape(table.shape) / np.bincount(places, goals.weights).max())


def _root(gram: Array) -> tuple[Array, Array]:
    """Return B with B'B = `gram` and no needless row, and the pseudo-inverse of B'."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > max(_UNSEEN * values[-1], 1e-100)
    roots = np.sqrt(values[kept])
    return (vectors[:, kept] * roots).T, (vectors[:, kept] / roots).T


def refitted_links(
    layout: ColumnLayout, goals: Goals, terms: Terms, duals: Array, damping: float
) -> Array:
    """Solve for each link in turn. The terms' shares stay as they are."""
    assert terms.links is not None
    links = terms.links.copy()
    shares = terms.shares
    means = layout.functions @ terms.factors[:, 0].mT
    K, F, R = means.shape
    rights = _right_products(means, links)
    wanted = _wanted(means, shares, rights, goals)
    gram = np.zeros((R, R))  # Of the left products.
    pulled = np.zeros((R, K * F))  # The left products times their targets.
    for k in range(1, K):
        joined = means[k - 1] * shares[k - 1]
        gram += joined.T @ joined
        pulled += joined.T @ wanted[(k - 1) * F : k * F]
        left, from_left = _root(gram)
        right, from_right = _root(rights[k].T @ rights[k])
        if len(left) and len(right):
            aims = from_left @ pulled[:, k * F :] @ rights[k] @ from_right.T
            errors = (left @ links[k] @ right.T - aims).ravel()
            basis = basis_of(right, shares[k])
            slopes = np.kron(left, right * shares[k] @ basis.T)
            margins = Margins(shares[k - 1 : k], shares[k : k + 1], shares[k])
            links[k] = improved(links[k], margins, basis, slopes, errors, duals[k], damping)
        gram = links[k].T @ gram @ links[k]
        pulled = links[k].T @ pulled
    return links
