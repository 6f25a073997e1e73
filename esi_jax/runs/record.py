"""What made a stored thing, and the one comparison by which it may be used again.

A record holds the thing's settings, a hash of each file and piece of code that went into it, and
what the user's own parts and the heads compute on fixed inputs. If a setting, a file or a result
differs, the thing is another. If only code differs, or a part could not be run, there is a doubt.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from esi_jax.runs.behaviour import Behaviour, agree
from esi_jax.runs.older_formats import changed_keys
from esi_jax.support.specs import flatten, own_keys

# Keys that may change when a run is resumed. Its record notes the callbacks by their code.
INCIDENTAL = (
    *("out", "imports", "wandb.", "hosts.", "model.form", "test_simulator", "callbacks"),
    *("train.checkpoint_", "train.steps_per_dispatch", "train.test_samples"),
    *("train.validation_metrics", "train.profile"),
)
_SECTIONS = {"network": "model"}  # of the settings, where it has another name than its part
_DRAWN = ("simulator", "network", "loss")  # parts whose results depend on JAX's random numbers


class Record(NamedTuple):
    """Each field may be empty.

    Attributes:
        files: A hash of each input, by its name.
        code: Likewise for code that cannot be run on fixed inputs.
        parts: By name, what each computes; `None` if it could not be run.
        libraries: Their versions and the device, under which one function has one trace.
        draws: A sketch of JAX's random numbers.
    """

    settings: Mapping[str, Any] = {}
    files: Mapping[str, str] = {}
    code: Mapping[str, str] = {}
    parts: Mapping[str, Behaviour | None] = {}
    libraries: Mapping[str, str] = {}
    draws: Sequence[float] = ()

    def as_json(self) -> dict[str, Any]:
        parts = {name: part and part._asdict() for name, part in self.parts.items()}
        return self._asdict() | {"parts": parts}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Record":
        parts = {name: part and Behaviour(**part) for name, part in stored["parts"].items()}
        return cls(**stored)._replace(parts=parts)


class Verdict(NamedTuple):
    """`changes` says what surely differs, and `doubts` names what may."""

    changes: list[str]
    doubts: list[str]

    @property
    def is_same(self) -> bool:
        return not (self.changes or self.doubts)


def libraries_of(made_by: Mapping[str, Any] | None) -> dict[str, str]:
    """Return a record's `libraries` from a folder's `made_by`, which format 1 lacks."""
    return made_by["versions"] | {"platform": made_by["device"]["platform"]} if made_by else {}


def compare(then: Record, now: Record, ignored: tuple[str, ...] = ()) -> Verdict:
    """Return how `now` differs from `then`, apart from names that start with one of `ignored`."""
    changes = changed_keys(then.settings, now.settings, (*ignored, *_judged_by_results(then, now)))
    doubts = []
    for kind in ("files", "code"):
        old, new = getattr(then, kind), getattr(now, kind)
        for name in sorted(x for x in old | new if not x.startswith(ignored)):
            if kind == "files" and name in old and name in new and old[name] != new[name]:
                changes.append(f"{name} has changed")
            elif old.get(name) != new.get(name):
                doubts.append(name)
    draws_differ = bool(then.draws and now.draws) and not agree([[*then.draws]], [[*now.draws]])
    doubts += ["random numbers"] * draws_differ
    for name, part in now.parts.items():
        if name.startswith(ignored) or (draws_differ and name in _DRAWN):
            continue
        is_same = _is_same(then.parts.get(name), part, then.libraries == now.libraries)
        changes += [f"{name} has changed"] * (is_same is False)
        doubts += [name] * (is_same is None)
    return Verdict(changes, doubts)


def _is_same(old: Behaviour | None, new: Behaviour | None, same_libraries: bool) -> bool | None:
    """Return whether a part is unchanged, or `None` if that cannot be told."""
    if old is None or new is None:
        return None
    if not agree(old.outputs, new.outputs, new.tolerance):
        # With its settings unchanged, only a library can have built another head.
        return None if new.recipe and old.recipe == new.recipe and not same_libraries else False
    if old.operations == new.operations:
        return old.numbers == new.numbers
    # Other libraries trace the same work in another way, so only its results can count.
    return None if same_libraries and old.operations else True


def _judged_by_results(then: Record, now: Record) -> list[str]:
    """Return the keys that only name or spell out a part whose results both records hold."""
    sections = {_SECTIONS.get(x, x) for x in now.parts if now.parts[x] and then.parts.get(x)}
    old, new = (flatten(record.settings) for record in (then, now))
    keys = {*own_keys(old)} & {*own_keys(new)} | old.keys() ^ new.keys()
    return [key for key in keys if key.partition(".")[0] in sections]
