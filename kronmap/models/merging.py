"""Merging independent sources of any kind."""

from collections.abc import Sequence
from typing import Any

from kronmap.errors import InvalidModelError
from kronmap.models.description import model_in
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.mdmap.tenants import Tenants
from kronmap.models.processes.superposition import merged_processes


def superpose(*processes: Any, labels: Sequence[str] | None = None) -> Any:
    """Merge independent arrival processes, or the MDMAPs of tenants that share a queue.

    A distribution stands for its renewal process. The result is lazy: `D0` and `D1` are operators.
    If any source is a `BatchMAP`, the result is one too, with sparse matrices.

    Args:
        *processes: PH, ME, MAP, RAP or `BatchMAP` sources; or MDMAPs with a column `gap`.
        labels: For MDMAPs, the name of each tenant; by default "0", "1", ...

    Returns:
        A MAP if all sources are Markovian, and else a RAP; or a `BatchMAP`. For MDMAPs, a source
        with `names`, `mean`, `sample` and `generate`, which every workload queue takes. It has the
        columns that all tenants have, and the category `source`.

    Raises:
        InvalidModelError: There is no source, or one is no process.

    Examples:
        >>> km.superpose(*[km.MAP.ipp(2, 1, 1)] * 30)
        <Superposition of 30 sources, order 1,073,741,824: rate 30>
    """
    if not processes:
        raise InvalidModelError("superpose needs at least one process.")
    models = [model_in(process) for process in processes]
    tenants = [model for model in models if isinstance(model, MDMAP)]
    if len(tenants) == len(models):
        return Tenants(tenants, labels)
    if tenants or labels is not None:
        raise InvalidModelError(
            "superpose takes only MDMAPs, which may have labels, or only other processes."
        )
    return merged_processes(*processes)
