"""The sizes past which a file is refused."""

import re
from dataclasses import dataclass

import numpy as np

from kronmap.errors import TooLargeError

_JSON_TEXT = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"')
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Limits on input files, all far above real use. On the command line: `--limit NAME=N`.

    Attributes:
        columns: The columns of a table.
        line_bytes: The length of one line of text.
        unpacked_bytes: The size of a file once it is decompressed.
        nesting: The depth of brackets in JSON or TOML.
        order: The states of one matrix in a model file.
        dense_entries: The entries of one array in a NumPy or MATLAB file.

    Examples:
        >>> km.Limits(columns=50_000).columns
        50000
    """

    columns: int = 10_000
    line_bytes: int = 2**20
    unpacked_bytes: int = 2**32
    nesting: int = 64
    order: int = 10**7
    dense_entries: int = 2**29


def require_within(limits: Limits, name: str, found: float, where: str) -> None:
    """Raise `TooLargeError` if `found` is past the limit of this name."""
    limit = getattr(limits, name)
    if found > limit:
        raise TooLargeError(
            f"{where}: {name.replace('_', ' ')} of {int(found):,} or more, but the limit is "
            f"{limit:,}. Raise it with --limit {name}=N or km.Limits({name}=N)."
        )


def nesting_depth(text: bytes) -> int:
    """Measure the nesting of brackets without parsing, as parsers recurse."""
    brackets = np.frombuffer(_JSON_TEXT.sub(b"", text).translate(None, _NOT_BRACKETS), np.uint8)
    steps = (brackets & 2).astype(np.int8) - 1  # Bit 1 is set in the opening ones.
    return int(np.cumsum(steps, dtype=np.int32).max(initial=0))
