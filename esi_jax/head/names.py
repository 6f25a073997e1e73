"""One spelling for the many ways a channel gets named, and matching rows by it."""

import functools
import re
from collections.abc import Sequence

OLD_TEMPORAL_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_SITE = r"(?:N|NFP|FP|AF[PF]?|F{1,2}[CT]{0,2}|[CT]{1,2}P{0,2}|P{1,2}O{0,2}|OI?|I|A|M)(?:\d\d?H?|Z)"
_NUMBERED = r"(?:EEG|CH|[A-H])\d{1,3}"
# After a 10-05 site any word is a reference. On-scalp MEG appends its axes with one letter.
_DERIVATION = re.compile(
    rf"(?P<site>{_SITE})[-:](?P<reference>[A-Z(][^-]+)(?:-\d)?"
    rf"|(?P<number>{_NUMBERED})[-:](?P<other>{_SITE}|{_NUMBERED})"
)
_UNNAMED_REFERENCE = re.compile(r"(-(REF\d?|LE|AR|AVG?|CAR)|_REF)$")
_CTF_SUFFIX = re.compile(r"^(M[LRZ][A-Z]\d\d)-\d+$")


@functools.lru_cache(maxsize=8192)
def derivation(name: str) -> tuple[str, str]:
    """The sensor and, if the name states one, its reference: `EEG T3-A1` is `T7` and `A1`."""
    name = _UNNAMED_REFERENCE.sub("", re.sub(r"\s", "", name.upper()).strip(".'\""))
    name = _CTF_SUFFIX.sub(r"\1", name.replace("_", "").replace("–", "-"))
    name, reference = re.sub(r"(?:^|(?<=-))EEG[-:]?(?=[A-Z])", "", name), ""
    if match := _DERIVATION.fullmatch(name):
        name, reference = filter(None, match.groups())
    return OLD_TEMPORAL_NAMES.get(name, name), OLD_TEMPORAL_NAMES.get(reference, reference)


def canonical(name: str) -> str:
    """`EEG Fp1-REF`, `Fp1-A1`, `fp1` and `Fp1.` all become `FP1`; `T3` becomes `T7`."""
    return derivation(name)[0]


def is_site(name: str) -> bool:
    """Whether a name is that of an electrode, in the 10-05 system or by number."""
    return bool(re.fullmatch(f"{_SITE}|{_NUMBERED}", canonical(name)))


def missing(names: Sequence[str], among: Sequence[str]) -> list[str]:
    known = set(map(canonical, among))
    return [name for name in names if canonical(name) not in known]


def rows_of(names: Sequence[str], among: Sequence[str]) -> list[int]:
    """Where each of `names` stands in `among`, however it is spelt there."""
    rows = list(enumerate(among))
    # A sensor's own row wins over any derived from it, which come first and are overwritten.
    rows.sort(key=lambda item: not derivation(item[1])[1])
    by_sensor = {canonical(name): row for row, name in rows}
    by_derivation = {derivation(name): row for row, name in rows}
    exact = {name: row for row, name in rows}
    return [
        exact.get(name, by_derivation.get(derivation(name), by_sensor[canonical(name)]))
        for name in names
    ]


def marked(names: Sequence[str], marks: Sequence[str], among: Sequence[str]) -> list[str]:
    """Those of `names` whose own row of `among` is one of `marks`."""
    rows = rows_of(names, among)
    return [name for name, row in zip(names, rows, strict=True) if among[row] in marks]
