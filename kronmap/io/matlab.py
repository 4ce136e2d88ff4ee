"""MATLAB's binary files, versions 4 to 7, which hold both traces and models."""

import io
from typing import Any

from kronmap.io.sources import Source

_NOT_NUMERIC = ("char", "cell", "struct", "object", "function")


def is_matlab(source: Source) -> bool:
    """Tell by the header. That of version 4 has no text, but starts with a small integer."""
    return source.head.startswith(b"MATLAB ") or (source.suffix == ".mat" and 0 in source.head[:4])


def numeric_shapes(source: Source) -> dict[str, tuple[int, ...]]:
    """Return the shape of each numeric variable, without loading any."""
    from scipy.io import whosmat

    if source.data.startswith(b"MATLAB 7.3"):
        raise ValueError("it is in the HDF5 format. Save it with save(..., '-v7')")
    listed = whosmat(io.BytesIO(source.data))
    return {name: shape for name, shape, kind in listed if kind not in _NOT_NUMERIC}


def load_variables(source: Source, names: list[str] | None = None) -> dict[str, Any]:
    """Load the named variables, or all."""
    from scipy.io import loadmat

    stream: Any = io.BytesIO(source.data)
    loaded = loadmat(stream, variable_names=names, spmatrix=False)
    return {name: value for name, value in loaded.items() if not name.startswith("__")}
