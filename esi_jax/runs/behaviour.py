"""Tell whether two pieces of JAX code are the same work, by what they compute."""

import enum
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from esi_jax.support.files import fingerprint

TOLERANCE = 1e-3  # above the differences between processors, and between devices
_CONSTANT = re.compile(r"dense<([^>]*)>")
_DECIMAL = re.compile(r"\d+\.\d+(?:[eE][-+]?\d+)?")
_LONGEST_LITERAL = 200  # characters; a longer constant is an array of data
_SIGNS = np.random.RandomState(0).choice([-1.0, 1.0], 4099)  # NumPy keeps this stream fixed
Sketch = list[float]


class Behaviour(NamedTuple):
    """What a part of a run computes.

    Attributes:
        outputs: A sketch of each of its results for fixed inputs.
        operations: A hash of its program, without any name or constant.
        literals: Of the numbers that are written in it, which may act too rarely to show.
        arrays: Of its larger constants.
    """

    outputs: list[Sketch]
    operations: str = ""
    literals: str = ""
    arrays: str = ""


class Verdict(enum.Enum):
    SAME = enum.auto()
    DIFFERENT = enum.auto()
    UNKNOWN = enum.auto()


def behaviour_of(outputs: Iterable[Any], program: str) -> Behaviour:
    """`program` is the text of a lowered function, and each of `outputs` a pytree."""
    constants = _CONSTANT.findall(program)
    literals = " ".join(text for text in constants if len(text) <= _LONGEST_LITERAL)
    return Behaviour(
        [sketch(output) for output in outputs],
        fingerprint(
            re.sub(r'@\w+|jax\.result_info = "[^"]*"', "", _CONSTANT.sub("", program)).encode()
        ),
        fingerprint(_DECIMAL.sub(lambda number: f"{float(number[0]):.5g}", literals).encode()),
        fingerprint(*(text.encode() for text in constants if len(text) > _LONGEST_LITERAL)),
    )


def sketch(tree: Any) -> Sketch:
    """The count, the norm and a few random projections of all the numbers in a pytree."""
    leaves = (
        np.stack([x.real, x.imag]) if np.iscomplexobj(x) else x for x in jax.tree.leaves(tree)
    )
    values = np.concatenate([[], *(np.asarray(x, float).ravel() for x in leaves)])
    values = np.nan_to_num(values, posinf=0, neginf=0) * np.resize(_SIGNS, len(values))
    return [len(values), float(np.linalg.norm(values)), *(values[n::7].sum() for n in range(7))]


def agree(old: Sequence[Sketch], new: Sequence[Sketch], tolerance: float = TOLERANCE) -> bool:
    return len(old) == len(new) and all(
        a[0] == b[0] and np.linalg.norm(np.subtract(a, b)) <= tolerance * (a[1] + b[1]) / 2
        for a, b in zip(old, new, strict=True)
    )


def compare(old: Behaviour | None, new: Behaviour | None, same_libraries: bool) -> Verdict:
    """Other libraries write the same work as another program, so only its outputs can count."""
    if old is None or new is None:
        return Verdict.UNKNOWN
    has_other_numbers = old.operations == new.operations and old.literals != new.literals
    if has_other_numbers or not agree(old.outputs, new.outputs):
        return Verdict.DIFFERENT
    is_edited = (old.operations, old.arrays) != (new.operations, new.arrays)
    return Verdict.UNKNOWN if is_edited and same_libraries else Verdict.SAME
