"""Tables as LaTeX, for the package booktabs. Names stay text."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from esi_jax.support.files import write_text

_MATH = {"≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "∞": "infty", "→": "to", "←": "gets"}
_MATH |= {"√": "surd", "∑": "Sigma", "∆": "Delta", "∈": "in", "∝": "propto", "ℓ": "ell", "‖": "|"}
_MATH |= {"ς": "varsigma", "ϵ": "epsilon", "ϕ": "phi", "ϑ": "vartheta", "∇": "nabla", "∼": "sim"}
# The Greek letters that look like Latin ones have no command.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def _greek() -> Iterator[tuple[str, str]]:
    """Yield each Greek letter with its spelling in mathematics, which pdfLaTeX needs."""
    for sign in "αβγδεζηθικλμνξοπρστυφχψω":
        name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
        yield sign, _LIKE_LATIN.get(sign, f"\\{name}")
        yield sign.upper(), _LIKE_LATIN.get(sign.upper(), f"\\{name.title()}")


_SPELLINGS = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[*"},  # or the end of the row before would take them
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "},
    **{"−": "$-$", "±": r"$\pm$", "×": r"$\times$", "·": r"$\cdot$", "²": "$^2$", "³": "$^3$"},
    **{sign: f"$\\{name}$" for sign, name in _MATH.items()},
    **{sign: f"${name}$" for sign, name in _greek()},
    **{chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)},
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{"⁻": "$^-$", "′": "$'$", "\u2009": r"\,", "\u202f": r"\,"},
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


def write_latex(path: Path, rows: Sequence[Mapping[str, Any]], note: str = "") -> None:
    """Write the table, with a `note` under its last rule, such as what its ± means."""
    table = Table(rows)
    foot = rf"\multicolumn{{{table.shape[1]}}}{{l}}{{\footnotesize {as_latex(note)}}} \\" + "\n"
    write_text(
        path, table.to_latex().replace("\\end{tabular}", foot * bool(note) + "\\end{tabular}")
    )


def _cell(value: Any, rounds: bool) -> Any:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float) and rounds:
        value = f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return as_latex(value) if isinstance(value, str) else value
