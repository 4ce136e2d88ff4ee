"""From bytes to text."""

import codecs
import math
from typing import NamedTuple

from charset_normalizer import CharsetMatch, from_bytes

from kronmap.errors import TraceError

# The library scores how messy each decoding looks, as prose. A table is no prose, so the encodings
# that people use most get a start on that score. Bytes are valid UTF-8 by design, not by chance.
_HEAD_START = {"ascii": 3.0, "utf_8": 3.0, "utf_16": 3.0, "utf_32": 3.0, "cp1252": 0.05}
_OTHERS = [
    "utf_16_le",
    "utf_16_be",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp932",
    "gb18030",
    "cp949",
    "latin_1",
]


class Decoded(NamedTuple):
    """Text, and the name of the encoding that it was read in."""

    text: str
    encoding: str

    @property
    def is_utf8(self) -> bool:
        """Whether the bytes were UTF-8 already."""
        return self.encoding in ("ascii", "utf-8")


def decode(data: bytes, encoding: str | None) -> Decoded:
    """Decode as the user says, or else as charset-normalizer finds. Damaged bytes are replaced."""
    chosen = encoding or _likeliest_encoding(data)
    try:
        text = data.decode(chosen, "replace")
    except (LookupError, ValueError):
        raise TraceError(
            f"{chosen!r} is no text encoding. Examples are utf-8 and cp1252."
        ) from None
    return Decoded(text.removeprefix("\N{BYTE ORDER MARK}"), codecs.lookup(chosen).name)


def _likeliest_encoding(data: bytes) -> str:
    candidates = [*_HEAD_START, *_OTHERS]
    matches = from_bytes(
        data, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False
    )
    return min(map(_scored, matches), key=lambda scored: scored[0])[1]


def _scored(match: CharsetMatch) -> tuple[float, str]:
    """Return a match's score, and the commonest of the encodings that give its text."""
    name = max(match.could_be_from_charset, key=lambda name: _HEAD_START.get(name, 0))
    return match.chaos - _HEAD_START.get(name, 0), name
