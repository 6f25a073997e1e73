"""The options that describe a user's recording and head, in the groups that readers take.

`docs/your-data.md` explains each.
"""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from esi_jax.support.errors import require, require_choice, require_number
from esi_jax.support.specs import as_list

File = str | os.PathLike[str]
Interval = Sequence[float | None]  # as in MNE, `None` is the data's own end
PICKS = {"eeg": ["eeg"], "meg": ["mag", "grad"], "mag": ["mag"], "grad": ["grad"]}
VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6}
FRAMES = {"head": "head", "ras": "head", "ctf": "ctf", "eeglab": "ctf", "als": "ctf", "mni": "mni"}


@dataclass(frozen=True)
class _Group:
    @classmethod
    def among(cls, options: Mapping[str, Any]) -> Self:
        """This group's share of a larger set of options."""
        return cls(**{field.name: options.get(field.name) for field in fields(cls)})

    def given(self, names: Iterable[str] | None = None) -> list[str]:
        return [name for name in names or vars(self) if getattr(self, name) is not None]

    def refuse(self, reason: str, names: Iterable[str] | None = None) -> None:
        """Refuse any of `names`, by default of the whole group, that is set."""
        given = self.given(names)
        require(not given, f"{', '.join(f'{name}=' for name in given)} cannot be used {reason}")

    def _choose(self, name: str, choices: Collection[str]) -> None:
        if getattr(self, name) is not None:
            require_choice(name, getattr(self, name), choices)


@dataclass(frozen=True)
class MatrixOptions(_Group):
    """What a bare matrix does not say about itself."""

    channels: Sequence[str] | File | None = None
    sfreq: float | None = None
    tmin: float | None = None

    def __post_init__(self) -> None:
        for name in self.given(["sfreq", "tmin"]):
            require_number(name, getattr(self, name), 1e-3 if name == "sfreq" else -1e9)


@dataclass(frozen=True)
class TimeOptions(_Group):
    """Which trials and samples to take, and how to filter them."""

    condition: str | int | Sequence[str] | None = None
    events: str | int | Sequence[str | int] | None = None
    epoch: Interval | None = None
    window: Interval | None = None
    band: Interval | None = None
    baseline: Interval | bool | None = None

    def __post_init__(self) -> None:
        for name in self.given(["epoch", "window", "baseline"]):
            value = getattr(self, name)
            ends = [] if name == "baseline" and value is False else _ends(value)
            require(
                ends is not None and (name != "epoch" or len(ends) == 2),
                f"{name} must be [start,end] in seconds, got {value!r}",
            )
        if self.band is not None:
            ends = _ends(self.band)
            require(
                ends and ends[0] > 0 and len(set(ends)) == len(ends),
                f"band must be [low,high] in Hz, with null for an open end, got {self.band!r}",
            )
        require(self.events is not None or self.epoch is None, "epoch= needs events= to cut around")
        require(self.events is None or as_list(self.events), "events= lists no event")


@dataclass(frozen=True)
class SensorOptions(_Group):
    """Which channels to use, their unit, and where the electrodes are."""

    bads: Sequence[str] | str | None = None
    picks: str | None = None
    unit: str | None = None
    electrodes: Any = None  # a file, a montage's name, or an MNE DigMontage
    electrode_frame: str | None = None

    def __post_init__(self) -> None:
        self._choose("picks", PICKS)
        self._choose("unit", VOLTS)
        if self.electrode_frame is not None:
            require_choice("electrode_frame", str(self.electrode_frame).lower(), FRAMES)

    @property
    def listed_bads(self) -> list[str]:
        listed = np.atleast_1d([] if self.bads is None else self.bads)
        return [str(name) for name in listed if name != "auto"]

    @property
    def finds_bads(self) -> bool:
        return "auto" in np.atleast_1d(self.bads if self.bads is not None else []).tolist()


@dataclass(frozen=True)
class HeadOptions(_Group):
    """A head of the user's own, in place of the template."""

    forward: Any = None  # a file, or an MNE Forward
    source_positions: File | None = None
    forward_channels: Sequence[str] | File | None = None
    regions: File | None = None
    subject: File | None = None
    trans: File | None = None
    bem: File | None = None
    subjects_dir: File | None = None

    def __post_init__(self) -> None:
        require(self.subject or not (self.trans or self.bem), "trans= and bem= go with subject=")
        require(
            not self.subject or (self.forward is None and not self.regions),
            "give subject=, or forward= or regions=, but not both",
        )
        if self.forward is None:
            self.refuse(
                "without forward=", ["source_positions", "forward_channels", "subjects_dir"]
            )
        if self.regions:
            self.refuse("with regions=, which places the sources", ["source_positions"])


class ReadOptions(NamedTuple):
    """The groups that, between them, take a recording from its file to its good channels."""

    matrix: MatrixOptions = MatrixOptions()
    timing: TimeOptions = TimeOptions()
    sensors: SensorOptions = SensorOptions()
    max_gb: float | None = None

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> "ReadOptions":
        groups = (MatrixOptions.among(options), TimeOptions.among(options))
        return cls(*groups, SensorOptions.among(options), options.get("max_gb"))


def _ends(interval: Any) -> list[float] | None:
    """The ends that are not open, or `None` unless `interval` is a pair in order."""
    try:
        start, end = interval
        ends = [value + 0.0 for value in (start, end) if value is not None]
    except (TypeError, ValueError):
        return None
    return ends if ends == sorted(ends) and np.isfinite(ends).all() else None
