"""The departures of a queue with one server, as a process with few phases.

The truncation is ETAQA (Zhang, Heindl and Smirni, 2005). The joint moments of the departures are
from Horvath, Horvath and Telek (2010).
"""

from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError, warn
from kronmap.linalg.arrays import Array, whole_number
from kronmap.linalg.memory import require_dense
from kronmap.models.processes.process import MAP, RAP, as_process
from kronmap.models.representations.approximation import approximate
from kronmap.models.representations.forms import MomentForm
from kronmap.queues.solvers.qbd.blocks import Servers, Stream, level_process

METHODS = ("map", "etaqa", "moments")
_MOST_STATES = 1500  # Of the truncation that the default is fitted to.
# More of either gains little, and takes far longer.
_GAPS = 6
_BRANCHES = 3
# The index of dispersion of the departures is that of the arrivals. These may differ so much.
_NEAR = 0.01
_NEAR_IF_SMALL = 0.1
_LAGS = 10 ** np.arange(7)
_SLIGHT = 0.01  # A difference of correlations.


def _truncated(arrivals: RAP, service: RAP, level: int, *, is_lumped: bool = False) -> RAP:
    """Cut the levels at `level`; the last one stands for all above.

    ETAQA closes it with G. If it `is_lumped`, a departure leaves it with the chance that the queue
    is just that long, so two MAPs give a MAP.
    """
    require_dense([(level + 1) * arrivals.order * service.order] * 2, "This truncation")
    idle = np.kron(Stream.of(arrivals).D0, np.eye(service.order))
    levels = level_process(Stream.of(arrivals), Servers.single(Stream.of(service)), None)
    B = levels.down
    L = levels.local
    F = levels.up
    n = len(idle)
    D0 = np.kron(np.eye(level + 1), L) + np.kron(np.eye(level + 1, k=1), F)
    D1 = np.kron(np.eye(level + 1, k=-1), B)
    D0[:n, :n] = idle
    D0[-n:, -n:] = L + F
    staying: Array = F @ levels.G
    if is_lumped:
        lowest = levels.level(level)
        above = levels.distribution.powers.sum_left(lowest)
        staying = (1 - np.divide(lowest, above, out=np.ones(n), where=above > 0)).clip(0, 1)[
            :, None
        ] * B
    D1[-n:, -2 * n : -n] = B - staying
    D1[-n:, -n:] = staying
    return (MAP if is_lumped else RAP)(D0, D1, repair=True)


def _keeping_memory(arrivals: RAP, service: RAP) -> RAP:
    """Return the shallowest truncation that is as bursty in the long run as the arrivals are."""
    is_lumped = isinstance(arrivals, MAP) and isinstance(service, MAP)
    deepest = max(2, _MOST_STATES // (arrivals.order * service.order) - 1)
    wanted = float(arrivals.dispersion())
    level = 2
    while True:
        process = _truncated(arrivals, service, level, is_lumped=is_lumped)
        off = abs(float(process.dispersion()) - wanted) / max(wanted, 1.0)
        if off <= _NEAR or level == deepest:
            break
        level = min(level + (level + 1) // 2, deepest)
    if off > _NEAR_IF_SMALL:
        warn(
            f"This queue grows so long that {process.order:,} states miss the index of dispersion"
            f" of its departures by {off:.0%}. km.network needs no model of them."
        )
    return process


def _is_as_bursty(small: RAP, large: RAP) -> bool:
    wanted = np.asarray(large.acf(_LAGS))
    has_memory = np.allclose(small.acf(_LAGS), wanted, rtol=_NEAR_IF_SMALL, atol=_SLIGHT)
    return has_memory and bool(np.isclose(small.dispersion(), large.dispersion(), _NEAR_IF_SMALL))


def departures(
    arrivals: Any,
    service: Any,
    *,
    method: str = "map",
    level: int | None = None,
    order: int | None = None,
) -> RAP:
    """Return a model of the departures from a queue with one server.

    Args:
        arrivals: A PH, ME, MAP or RAP.
        service: The same.
        method: `"map"` gives a valid MAP: a small one if that keeps the correlations, and else one
            that counts the queue. With `order` or `level`, it is the small one. `"etaqa"` gives the
            truncation at `level`, a RAP that keeps the joint density of `level` gaps.
            `"moments"` gives the RAP of this `order`
            with the right moments and lag-1 joint moments. Neither RAP need be a valid process.
        level: Of the truncation; by default 2 for `"etaqa"`.
        order: The order for `"moments"`, and the number of branches for `"map"`. The gaps have
            order n_A + n_S, which bounds both.

    Returns:
        A MAP, or a RAP.

    Raises:
        InvalidModelError: The method is unknown, or the order too high.
        UnstableQueueError: The utilization is 1 or more.

    Examples:
        >>> round(km.departures(km.MAP.poisson(1), km.PH.erlang(2, 4)).rate(), 6)
        1.0
    """
    if method not in METHODS:
        raise InvalidModelError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
    source = as_process(arrivals, "arrivals")
    server = as_process(service, "service")
    most = source.order + server.order
    if order is not None and whole_number(order, "order", 1) > most:
        raise InvalidModelError(
            f"The gaps between departures have order {most}, so order cannot be {order}."
        )
    deep = int(np.clip(_MOST_STATES // (source.order * server.order) - 1, 2, _GAPS))
    truncated = _truncated(
        source, server, whole_number(level or (deep if method == "map" else 2), "level", 2)
    )
    if method == "etaqa":
        return truncated
    if method == "moments":
        n = order or min(most, 3)
        joint = [[truncated.joint_moment((i, j)) for j in range(1, n)] for i in range(1, n)]
        moments = np.asarray(truncated.marginal().moment(np.arange(1, 2 * n)))
        return MomentForm(moments, np.array(joint)).to_process()
    small = approximate(truncated, order or min(most, _BRANCHES), level or deep, marginal="moments")
    if order or level:
        return small
    large = _keeping_memory(source, server)
    return small if _is_as_bursty(small, large) else large
