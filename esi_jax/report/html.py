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
    """A `large` one has a line to itself; two `medium` or three `small` ones share it.

    One with a `name` may also be saved as a file.
    """

    image: Figure | np.ndarray
    caption: str = ""
    size: str = "medium"
    name: str = ""


@dataclass(frozen=True)
class Section:
    """With `cards`, a narrow screen shows each of the rows as a list."""

    title: str
    text: str = ""
    points: Sequence[str] = ()
    rows: Sequence[Mapping[str, Any]] = ()
    figure: Figure | None = None
    scene: Mapping[str, Any] | None = None
    pictures: Sequence[Picture] = ()
    cards: bool = False


def write_page(
    folder: Path,
    title: str,
    sections: Sequence[Section],
    config: Mapping[str, Any],
    warnings: Sequence[str] = (),
    name: str = "report.html",
    lead: str = "",
    with_files: bool = False,
) -> None:
    def encoded(image: Figure | np.ndarray, name: str = "") -> str:
        content = _png(image)
        if with_files and name:
            (folder / f"figure-{name}.png").write_bytes(content)
        return base64.b64encode(content).decode()

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("esi_jax", "report"), autoescape=True
    )
    environment.filters["png"] = encoded
    settings = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True) if config else ""
    page = environment.get_template("page.html")
    write_text(
        folder / name,
        page.render(title=title, sections=sections, config=settings, warnings=warnings, lead=lead),
    )


def plain_label(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics, or hiding it from a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _png(picture: Figure | np.ndarray) -> bytes:
    buffer = io.BytesIO()
    if isinstance(picture, Figure):
        picture.savefig(buffer, format="png", dpi=100 if picture.get_figwidth() > 6 else 130)
    else:
        Image.fromarray(picture).save(buffer, "png", compress_level=3)
    return buffer.getvalue()
