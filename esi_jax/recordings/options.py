"""The options that describe a user's recording and head. `docs/your-data.md` explains each."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from esi_jax.errors import require, require_choice, require_number

File = str | os.PathLike[str]
Interval = Sequence[float]
PICKS = {"eeg": ["eeg"], "meg": ["mag", "grad"], "mag": ["mag"], "grad": ["grad"]}
VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6}
DEFAULT_MAX_GB = 8.0


@dataclass(frozen=True)
class Inputs:
    recording: Any = None  # a file, or an MNE Evoked, Epochs or Raw
    condition: str | int | None = None
    events: str | int | None = None
    epoch: Interval | None = None
    window: Interval | None = None
    band: Sequence[float | None] | None = None
    baseline: Interval | bool | None = None
    bads: Sequence[str] | str | None = None
    picks: str | None = None
    channels: Sequence[str] | File | None = None
    sfreq: float | None = None
    tmin: float | None = None
    unit: str | None = None
    electrodes: File | None = None
    noise_cov: Any = None  # a file, or an MNE Covariance
    forward: Any = None  # a file, or an MNE Forward
    source_positions: File | None = None
    forward_channels: Sequence[str] | File | None = None
    regions: File | None = None
    subject: File | None = None
    trans: File | None = None
    bem: File | None = None
    orientation: str | None = None
    max_gb: float | None = None

    def __post_init__(self) -> None:
        for name in ("epoch", "window", "baseline"):
            value = getattr(self, name)
            if value is not None and not (name == "baseline" and value is False):
                require(
                    _is_interval(value), f"{name} must be [start,end] in seconds, got {value!r}"
                )
        if self.band is not None:
            is_pair = isinstance(self.band, list | tuple) and len(self.band) == 2
            ends = [end for end in self.band if end is not None] if is_pair else []
            require(
                ends and _is_interval([ends[0], ends[-1]]) and ends[0] > 0,
                f"band must be [low,high] in Hz, with null for an open end, got {self.band!r}",
            )
        choices: dict[str, Any] = {
            "picks": PICKS,
            "unit": VOLTS,
            "orientation": ["fixed", "loose", "free"],
        }
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                require_choice(name, getattr(self, name), allowed)
        for name, low in (("sfreq", 1e-3), ("max_gb", 0.0), ("tmin", -1e9)):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), low)
        require(self.events is not None or self.epoch is None, "epoch= needs events= to cut around")
        require(self.subject or not (self.trans or self.bem), "trans= and bem= go with subject=")
        require(
            not self.subject or (self.forward is None and not self.regions),
            "give subject=, or forward= or regions=, but not both",
        )

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Inputs":
        return cls(**{field.name: config.get(field.name) for field in fields(cls)})

    def require_memory(self, n_bytes: float, what: str, remedy: str) -> None:
        """Refuse, before any is taken, more memory than `max_gb`."""
        limit = DEFAULT_MAX_GB if self.max_gb is None else self.max_gb
        require(
            n_bytes <= limit * 1e9,
            f"{what} needs {n_bytes / 1e9:.3g} GB, above max_gb={limit:g}; {remedy}, or raise "
            "max_gb",
        )


def _is_interval(value: Any) -> bool:
    try:
        start, end = value
        return not isinstance(value, str) and bool(start + 0.0 <= end + 0.0)
    except (TypeError, ValueError):
        return False
