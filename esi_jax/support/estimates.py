"""A method's output: an array of sources, or a named tuple with `sources` and more."""

from collections.abc import Callable
from typing import Any

from esi_jax.support.arrays import namespace

IN_SOURCE_UNITS = ("sources", "spread")


def sources_of(output: Any) -> Any:
    """Return the estimate alone, from an output that may hold more."""
    return getattr(output, "sources", output)


def with_sources(output: Any, sources: Any) -> Any:
    """Return the output with these sources in place of its own."""
    return output._replace(sources=sources) if hasattr(output, "sources") else sources


def map_sources(change: Callable[[Any], Any], output: Any) -> Any:
    """Return the output with `change` applied to its sources and to any spread of them."""
    if not hasattr(output, "sources"):
        return change(output)
    parts = {name: getattr(output, name, None) for name in IN_SOURCE_UNITS}
    return output._replace(**{name: change(x) for name, x in parts.items() if x is not None})


def by_kind(intensity: Any, axis: int) -> Any:
    """Return an intensity with all four kinds along `axis`, its last. A bare one is compact."""
    intensity = intensity[..., None] if intensity.ndim == axis else intensity
    padding = [(0, 0)] * axis + [(0, 4 - intensity.shape[-1])]
    return namespace(intensity).pad(intensity, padding)


def scaled(output: Any, gain: Any) -> Any:
    """Return the output with its sources and their spread multiplied by a positive gain."""
    return map_sources(lambda values: values * gain, output)
