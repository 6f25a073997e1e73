"""Tables as LaTeX, for the package booktabs. Names stay text."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from esi_jax.support.files import write_text

_SPELLINGS = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[*"},  # or the end of the row before would take them
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "},
    **{"−": "$-$", "±": r"$\pm$", "×": r"$\times$", "·": r"$\cdot$", "²": "$^2$", "³": "$^3$"},
}
_MINUS = re.compile(r"(?<![^ (\[])-(?=\d)")


class Table(pd.DataFrame):
    """A data frame whose `to_latex` escapes its text, rounds its numbers and has no index."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def to_latex(self, buf: Any = None, **options: Any) -> Any:  # type: ignore[override]
        """Takes pandas's options. With `float_format` or `formatters`, numbers are left to them."""
        frame = pd.DataFrame(self[options.pop("columns", None) or self.columns])
        rounds = not {"float_format", "formatters"} & set(options)
        layout = "".join("r" if kind.kind in "iuf" else "l" for kind in frame.dtypes)
        options.pop("escape", None)
        if isinstance(formatters := options.get("formatters"), Mapping):
            options["formatters"] = {as_latex(name): one for name, one in formatters.items()}
        frame = frame.map(lambda x: _cell(x, rounds)).rename(columns=as_latex)
        defaults = {"index": False, "column_format": None if options.get("index") else layout}
        return frame.to_latex(buf, **defaults | options)


def as_latex(text: Any) -> str:
    return "".join(_SPELLINGS.get(sign, sign) for sign in _MINUS.sub("−", str(text)))


def write_latex(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    write_text(path, Table(rows).to_latex())


def _cell(value: Any, rounds: bool) -> Any:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float) and rounds:
        value = f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return as_latex(value) if isinstance(value, str) else value
