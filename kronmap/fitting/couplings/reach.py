"""The least and the greatest correlations that given phases allow, by two linear programs.

The unknowns are the shares of the joint ports or, with a lag, the flows between them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.fitting.couplings.goals import CheckedTargets
from kronmap.fitting.couplings.joint_ports import Grid
from kronmap.fitting.couplings.ports import as_given, checked_marginals, with_paths
from kronmap.fitting.couplings.targets import Target
from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_dense
from kronmap.traces.trace import default_names


def correlation_range(
    marginals: Sequence[Any],
    objective: Mapping[tuple[int, int, int], float] | None = None,
    fixed: Mapping[tuple[int, int, int], float] | None = None,
    *,
    expand: str = "paths",
) -> tuple[float, float]:
    """Return the least and the greatest weighted sum of correlations that these phases allow.

    Args:
        marginals: One PH for each column.
        objective: The weight of each correlation, by (k, l, lag). By default 1 for (0, 1, 0).
        fixed: The values that other correlations must have, by (k, l, lag).
        expand: `"paths"` gives each path through a marginal its own phases; `"none"` does not.

    Returns:
        The two ends of the range.

    Raises:
        InvalidModelError: The fixed values are out of reach.
        TooLargeError: The columns have too many phases together.

    Examples:
        >>> column = km.PH([0.5, 0.5], np.diag([-4, -1]))
        >>> np.round(km.correlation_range([column, column]), 4)
        array([-0.2093,  0.2093])
    """
    distributions = checked_marginals(marginals)
    names = default_names(len(distributions))
    if expand not in ("paths", "none"):
        raise InvalidModelError(f"expand must be 'paths' or 'none', not {expand!r}.")
    if not objective:
        objective = {(0, 1, 0): 1.0} if len(names) > 1 else {(0, 0, 1): 1.0}
    entries = [*objective.items(), *(fixed or {}).items()]
    targets = [Target(k, l, value, lag) for (k, l, lag), value in entries]
    CheckedTargets(targets, names, distributions)  # Checks them against all columns.

    used = sorted({column for (k, l, _), _ in entries for column in (k, l)})
    distributions = [distributions[k] for k in used]
    targets = [Target(used.index(k), used.index(l), value, lag) for (k, l, lag), value in entries]
    ports = list(map(as_given if expand == "none" else with_paths, distributions))
    goals = CheckedTargets(targets, names[: len(used)], distributions).goals(ports)
    return _linear_range(Grid(ports, goals), len(objective))


def _linear_range(grid: Grid, free: int) -> tuple[float, float]:
    """Return the range of the first `free` goals, each times its value, with the others met."""
    from scipy.optimize import linprog

    goals = grid.goals
    n = grid.size
    features, next_features = grid.features(goals)
    equations: list[Any] = [grid.indicators.T]
    sides = [*grid.margins]
    if goals.lag.any():
        require_dense([n, n], "The flows between these joint ports", 600**2)
        out = sp.kron(sp.eye_array(n), np.ones((1, n)))
        into = sp.kron(np.ones((1, n)), sp.eye_array(n))
        equations = [grid.indicators.T @ out, out - into]
        sides.append(np.zeros(n))
        features = (features[:, None] * next_features).reshape(n * n, -1)
    equations.append(sp.csr_array(features[:, free:].T))
    sides.append(goals.values[free:])

    def least(costs: Array) -> float:
        result = linprog(costs, A_eq=sp.vstack(equations), b_eq=np.concatenate(sides))
        if result.status == 2:
            raise InvalidModelError(
                "The fixed values are themselves out of reach for these marginals."
            )
        if result.status != 0:
            raise ConvergenceError(f"The linear program was not solved: {result.message}")
        return float(result.fun or 0.0)

    costs = features[:, :free] @ goals.values[:free]
    return least(costs), -least(-costs)
