"""Files in TOML that a user has typed."""

from typing import Any

import msgspec

from kronmap.errors import InvalidModelError
from kronmap.io.limits import nesting_depth
from kronmap.io.sources import Location, Source, open_source


def toml_text(source: Source) -> bytes:
    """Return the text for the parser, within the limit on nesting."""
    text = source.text().replace("\N{NO-BREAK SPACE}".encode(), b" ")
    source.require("nesting", nesting_depth(text))
    return text


def read_settings(path: Location) -> dict[str, Any]:
    """Return the keys and values of a file."""
    source = open_source(path, None, InvalidModelError)
    text = toml_text(source)
    try:
        return msgspec.toml.decode(text, type=dict[str, Any])
    except ValueError as error:
        raise InvalidModelError(f"{source.name} is no TOML file: {error}.") from None
