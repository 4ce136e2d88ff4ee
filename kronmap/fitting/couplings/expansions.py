"""Which ports a fit tries: first the marginals' own, then ever finer ones.

A coupling only chooses among ports, so the variance that hides within a port cannot correlate
with anything. The smallest eigenvalue of the wanted correlations, the *room*, says how much may
hide.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmap.fitting.couplings.goals import CheckedTargets
from kronmap.fitting.couplings.joint_ports import MOST_PORTS
from kronmap.fitting.couplings.ports import MOST_PHASES, Ports, as_given, refined, with_paths
from kronmap.fitting.couplings.regimes.cycles import usual_regimes
from kronmap.models.distributions.distribution import Distribution


class _Fineness(NamedTuple):
    """One step of expansion.

    Attributes:
        hidden: The share of the variance that may lie within the ports.
        joint_ports: The most ports of all columns together, for the joint fit.
        own_ports: The most ports of one column, for a fit of factors.
        line: The phases that each phase becomes, where exits carry the correlation.
    """

    hidden: float
    joint_ports: int
    own_ports: int
    line: int


STEPS = (
    _Fineness(0.3, 130, 8, 4),
    _Fineness(0.15, 220, 12, 6),
    _Fineness(0.07, 350, 16, 8),
    _Fineness(0.03, 520, 20, 12),
    _Fineness(0.012, 740, 24, 18),
)
MOST_JOINT_PORTS = STEPS[-1].joint_ports
_MERGED_PORTS = 520  # Given ports that are too many are merged to these, which keeps the phases.
_REGIME_PORTS = 32
_MOST_OWN_PORTS = 40
_LONGEST_FACTOR_LINE = 8
_MOST_FACTOR_PORTS = 24
_STORED_ENTRIES = 2**27
_USUAL_TERMS = 32
_NO_ROOM = -1e-3


def joint_size(ports: Sequence[Ports]) -> int:
    """Return the number of combinations of the columns' ports."""
    return math.prod(len(own.weights) for own in ports)


def for_each(
    make: Callable[[Distribution], Ports], marginals: Sequence[Distribution]
) -> list[Ports]:
    """Make ports for all columns, but only once for a marginal that several share."""
    distinct = {id(marginal): marginal for marginal in marginals}
    made = {key: make(marginal) for key, marginal in distinct.items()}
    return [made[id(marginal)] for marginal in marginals]


def fixed_ports(marginals: Sequence[Distribution], expand: str, method: str) -> list[Ports]:
    """Return the one set of ports for `expand` `"none"` or `"paths"`."""
    ports = for_each(as_given if expand == "none" else with_paths, marginals)
    count = int(_MERGED_PORTS ** (1 / len(ports)))
    if method in ("joint", "two-step") and joint_size(ports) > MOST_PORTS and count > 1:
        return [own.grouped(count) for own in ports]
    return ports


def finer_ports(
    marginals: Sequence[Distribution], wanted: CheckedTargets, method: str
) -> Iterator[list[Ports]]:
    """Yield ever finer ports, starting with the coarsest that could do."""
    K = len(marginals)
    given = for_each(as_given, marginals)
    goals = wanted.goals(given)
    R0 = goals.correlations(0) + np.eye(K)
    R1 = goals.correlations(1)
    two_rows = np.block([[R0, R1], [R1.T, R0]])
    room = np.linalg.eigvalsh(two_rows)[0]
    negative = bool(min(R0.min(), R1.min()) < -0.3)
    by_exits = method == "two-step" or (method in ("als", "tt") and bool(goals.lag.any()))
    most = _most_phases(method, K)

    own = for_each(with_paths, marginals) if by_exits else given
    hidden = np.diag([ports.hidden for ports in own] * 2)
    may_do = np.linalg.eigvalsh(two_rows - hidden)[0] > _NO_ROOM and hidden.max() < 0.999
    too_many = method == "joint" and joint_size(given) > MOST_JOINT_PORTS
    if may_do and not too_many:
        yield own

    too_coarse = sum(step.hidden >= 0.5 * room for step in STEPS[:-2])
    for step in STEPS[too_coarse:]:
        if by_exits:
            make = partial(_lines, step=step, method=method, K=K, negative=negative)
        else:
            count = _port_count(step, method, K)
            make = partial(_merged, hidden=step.hidden, count=count, negative=negative, most=most)
        yield for_each(make, marginals)


def _most_phases(method: str, K: int) -> int:
    """Return the phases of a column with which the coupling's matrices stay within about 1 GB."""
    if method in ("als", "tt"):
        return min(MOST_PHASES, math.isqrt(_STORED_ENTRIES // (K * _USUAL_TERMS)))
    if method == "regimes":
        return min(MOST_PHASES, _STORED_ENTRIES // (K * usual_regimes(K)))
    return MOST_PHASES


def _lines(marginal: Distribution, step: _Fineness, method: str, K: int, negative: bool) -> Ports:
    """Make each phase a line, with an exit for each path."""
    ports = with_paths(marginal, _line(step, method, K), negative, _most_phases(method, K))
    return ports if method == "two-step" else ports.grouped(_MOST_FACTOR_PORTS)


def _line(step: _Fineness, method: str, K: int) -> int:
    if method == "two-step":
        return min(step.line, int((MOST_PORTS / 2) ** (1 / K)))
    return min(step.line, _LONGEST_FACTOR_LINE)


def _port_count(step: _Fineness, method: str, K: int) -> int:
    if method == "joint":
        return min(max(int(step.joint_ports ** (1 / K)), 2), _MOST_OWN_PORTS)
    if method == "regimes":
        return _REGIME_PORTS
    return step.own_ports


def _merged(marginal: Distribution, hidden: float, count: int, negative: bool, most: int) -> Ports:
    """Refine and merge. A negative correlation pairs large values with finely told small ones."""
    return refined(marginal, hidden, most).grouped(count, 0.6 if negative else 1)
