"""Turning plots into images, and a template into a file."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import NamedTuple

from kronmap.io.atomic import replacing
from kronmap.io.sources import Location
from kronmap.models.description import number_text


class Image(NamedTuple):
    """A description, and a PNG file in base 64."""

    text: str
    data: str


def image(text: str, draw: Callable[..., object], width: float = 4.4, dpi: int = 110) -> Image:
    """Call `draw` with new axes, so many inches wide."""
    from matplotlib.figure import Figure

    figure = Figure((width, 3.3), layout="constrained")
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|.*no positive values")
        draw(ax=figure.subplots())
        figure.savefig(content, format="png", dpi=dpi)
    return Image(text, base64.b64encode(content.getvalue()).decode())


def write_page(template: str, path: Location, **values: object) -> None:
    """Fill one of the templates. All text is escaped."""
    from jinja2 import Environment, PackageLoader

    templates = Environment(loader=PackageLoader("kronmap.report"), autoescape=True)
    page = templates.get_template(template).render(number=number_text, **values)
    with replacing(path) as stream:
        stream.write(page.encode())
