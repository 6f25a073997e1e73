"""Change a simulator's settings by their short names."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from esi_jax.simulate.simulator import Mixture, Simulator
from esi_jax.support.errors import require, require_choice

# The part of a simulator that holds each setting, and what it is called there.
_SETTINGS = {name: ("space", name) for name in ("count", "area", "areas", "depth_mm")} | {
    "snr_db": ("noise", "snr_db"),
    "brain_noise": ("noise", "background"),
    "covariance": ("noise", "covariance"),
    "recorded_noise": ("noise", "recorded"),
    "correlation": ("waveform", "correlation"),
    "connectome": ("waveform", "connectome"),
}


def each_part(simulator: Any, change: Callable[[Simulator], Simulator]) -> Any:
    """`change` applied to a simulator, or to each part of a mixture."""
    if isinstance(simulator, Mixture):
        return replace(simulator, parts={k: change(part) for k, part in simulator.parts.items()})
    require(
        isinstance(simulator, Simulator),
        "the settings of your own simulator cannot be changed from outside; make one with them",
    )
    return change(simulator)


def with_settings(simulator: Any, **settings: Any) -> Any:
    """A copy with these settings, in whichever of its parts each belongs."""

    def change(one: Simulator) -> Simulator:
        own: dict[str, Any] = {k: value for k, value in settings.items() if k not in _SETTINGS}
        by_part: dict[str, dict[str, Any]] = {}
        for name, value in settings.items():
            if name in _SETTINGS:
                holder, key = _SETTINGS[name]
                kind = type(getattr(one, holder)).__name__
                require(
                    hasattr(getattr(one, holder), key),
                    f"this simulator's {kind} have no {name}; erp has areas and correlations, and "
                    "neural_mass a connectome",
                )
                by_part.setdefault(holder, {})[key] = value
        if isinstance(added := own.get("additions"), Mapping):
            had = one.additions or {}
            for name in (name for name in added if added[name] is None):
                require_choice("addition to take away", name, had)
            own["additions"] = {**had, **added}
        if "connectome" in settings and one.background:
            by_part["background"] = {"connectome": settings["connectome"]}
        parts = {holder: replace(getattr(one, holder), **new) for holder, new in by_part.items()}
        return replace(one, **own | parts)

    return each_part(simulator, change)
