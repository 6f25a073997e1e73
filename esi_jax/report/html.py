"""Sections, and the page that holds them. Jinja escapes every piece of text."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import yaml
from matplotlib.figure import Figure

from esi_jax.files import write_text


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    points: Sequence[str] = ()
    rows: Sequence[Mapping[str, Any]] = ()
    figure: Figure | None = None
    scene: Mapping[str, Any] | None = None


def write_page(
    folder: Path,
    title: str,
    sections: Sequence[Section],
    config: Mapping[str, Any],
    warnings: Sequence[str] = (),
    name: str = "report.html",
) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("esi_jax", "report"), autoescape=True
    )
    environment.filters["png"] = _png
    settings = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
    page = environment.get_template("page.html")
    write_text(
        folder / name,
        page.render(title=title, sections=sections, config=settings, warnings=warnings),
    )


def plain_label(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics, or hiding it from a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return base64.b64encode(buffer.getvalue()).decode()
