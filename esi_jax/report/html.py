"""Sections, and the page that holds them. Jinja escapes every piece of text."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import yaml
from matplotlib.figure import Figure
from PIL import Image

from esi_jax.support.files import write_text


class Picture(NamedTuple):
    """A `large` one has a line to itself; two `medium` or three `small` ones share it."""

    image: Figure | np.ndarray
    caption: str = ""
    size: str = "medium"


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    points: Sequence[str] = ()
    rows: Sequence[Mapping[str, Any]] = ()
    figure: Figure | None = None
    scene: Mapping[str, Any] | None = None
    pictures: Sequence[Picture] = ()


def write_page(
    folder: Path,
    title: str,
    sections: Sequence[Section],
    config: Mapping[str, Any],
    warnings: Sequence[str] = (),
    name: str = "report.html",
    lead: str = "",
) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("esi_jax", "report"), autoescape=True
    )
    environment.filters["png"] = _png
    settings = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True) if config else ""
    page = environment.get_template("page.html")
    write_text(
        folder / name,
        page.render(title=title, sections=sections, config=settings, warnings=warnings, lead=lead),
    )


def plain_label(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics, or hiding it from a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _png(picture: Figure | np.ndarray) -> str:
    buffer = io.BytesIO()
    if isinstance(picture, Figure):
        picture.savefig(buffer, format="png", dpi=100 if picture.get_figwidth() > 6 else 130)
    else:
        Image.fromarray(picture).save(buffer, "png", compress_level=3)
    return base64.b64encode(buffer.getvalue()).decode()
