"""Distributions and arrival processes in `.mat` files, for BuTools, KPC-Toolbox, M3A and LINE."""

import io
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from kronmap.io.matlab import load_variables, numeric_shapes
from kronmap.io.models.matrices import Variables, cell_names
from kronmap.io.sources import Source
from kronmap.linalg.arrays import Array, dense

_DENSE_ORDER = 2000  # A larger matrix is written as sparse.


def matlab_file(variables: Variables) -> bytes:
    """Write each matrix by its name, and those of a process also as the cell array `MAP`."""
    content: dict[str, Any] = {
        name: sp.csc_array(M) if M.shape[0] > _DENSE_ORDER else dense(M)
        for name, M in variables.matrices.items()
    }
    if "D0" in content:
        content["MAP"] = _cell_array(list(content.values()))
    if variables.labels:
        content["labels"] = _cell_array(variables.labels)
    stream: Any = io.BytesIO()
    scipy.io.savemat(stream, content, do_compression=True)
    return bytes(stream.getvalue())


def _cell_array(items: Collection[Any]) -> Array:
    cell = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        cell[0, k] = item
    return cell


def matlab_variables(source: Source) -> Variables:
    """Read the matrices by their names, or else from the file's only cell array."""
    for shape in numeric_shapes(source).values():
        source.require("order", max(shape))
    found = load_variables(source)
    labels = ["".join(map(str, np.ravel(text))) for text in np.ravel(found.pop("labels", []))]
    cells = [value.ravel() for value in found.values() if value.dtype == object and value.size > 1]
    if "D0" not in found and len(cells) == 1:
        found = cell_names(list(cells[0]))
    return Variables(found, labels)
