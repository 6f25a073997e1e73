"""One spelling for the many ways a channel gets named."""

import re

OLD_TEMPORAL_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_REFERENCE_SUFFIX = re.compile(r"-(REF\d?|LE|AR|AVG?|CAR)$")
_CTF_SUFFIX = re.compile(r"^(M[LRZ][A-Z]\d\d)-\d+$")


def canonical(name: str) -> str:
    """`EEG Fp1-REF`, `fp1` and `Fp1.` all become `FP1`; `T3` becomes `T7`."""
    name = re.sub(r"[\s_]", "", name.upper()).strip(".'\"")
    name = _CTF_SUFFIX.sub(r"\1", _REFERENCE_SUFFIX.sub("", name))
    name = re.sub(r"^EEG[-:]?(?=[A-Z])", "", name)
    return OLD_TEMPORAL_NAMES.get(name, name)
