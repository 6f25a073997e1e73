"""`make_simulator` and `draw`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from esi_jax.api.heads import as_head
from esi_jax.head import Head
from esi_jax.head.model import origin_of
from esi_jax.recordings.fit_simulator import fitted, with_files_read, with_recordings_read
from esi_jax.simulate import (
    Addition,
    Mixture,
    Sample,
    Simulator,
    Steady,
    Stream,
    Unlabelled,
    draw_batch,
)
from esi_jax.simulate.settings import each_part, with_settings
from esi_jax.simulate.simulator import Custom, for_stream
from esi_jax.simulate.spans import Span
from esi_jax.support.errors import InputError, require, require_count
from esi_jax.support.keywords import checked_keywords, given
from esi_jax.support.memory import require_room
from esi_jax.support.presets import preset
from esi_jax.support.specs import instantiate

SimulatorLike = str | Simulator | Mixture | Callable[[jax.Array, Head], Sample]
_draw_batch = jax.jit(draw_batch, static_argnums=0)


@checked_keywords
def make_simulator(
    name: SimulatorLike = "tbf",
    *,
    snr_db: Span | None = None,
    count: Span | None = None,
    area: Span | None = None,
    depth_mm: Span | None = None,
    amplitude: Span | None = None,
    n_times: int | None = None,
    sfreq: float | None = None,
    correlation: Span | None = None,
    brain_noise: Span | None = None,
    covariance: Any = None,
    connectome: Any = None,
    fit_to: Head | None = None,
    recorded_noise: Any = None,
    additions: Mapping[str, Addition | None] | Sequence[str] | None = None,
) -> Any:
    """A named simulator, or a copy of another, with some of its settings changed.

    A `Span` is one number, or `[low, high]` to draw from uniformly. `None` changes nothing. For
    other settings, put an `esi_jax.simulate.Simulator` together from its parts.

    Args:
        name: `tbf`, `erp`, `deep_meg`, `snapshot`, `sereega`, `neural_mass`, `mixture`, `varied`,
            `realistic` or `anything`; a simulator; or your own function `(key, head) -> Sample`,
            which needs `sfreq`.
        snr_db: 10 log₁₀(‖LS‖² / ‖noise‖²).
        count: Patches in a sample.
        area: Of each patch, in cm², or cm³ in a volume.
        depth_mm: The band of depths that the patches' centres come from.
        amplitude: Of each patch's sources, in nA·m.
        n_times: Samples in a recording.
        sfreq: Their rate, in Hz.
        correlation: Between the first patch's damped sine and each other's.
        brain_noise: The share of the noise's power that comes from the whole cortex.
        covariance: Of the sensors' noise: an MNE `Covariance`, or its file.
        connectome: For `neural_mass`: sources × sources weights, or their file.
        fit_to: A head made from a recording. The simulator takes the SNR inside that
            recording's window and, for `tbf`, its temporal basis.
        recorded_noise: MNE `Raw` or `Epochs` of background activity, their files, or a list of
            them. Most of each sample's noise is cut from these.
        additions: What to add to those that it has: names such as `eyes`, or a dict of any names
            and `simulate.Addition`s, in which `None` takes one away.

    Returns:
        A simulator for `draw`, `train` and `evaluate`.

    Example:
        >>> esi_jax.make_simulator("erp", count=2, snr_db=[0, 10]).space.count
        2
    """
    sources = {"count": count, "area": area, "depth_mm": depth_mm, "amplitude": amplitude}
    time = {
        "n_times": n_times,
        "sfreq": sfreq,
        "correlation": correlation,
        "connectome": connectome,
    }
    noise = {"snr_db": snr_db, "brain_noise": brain_noise, "covariance": covariance}
    if isinstance(additions, str | list | tuple):
        listed = [additions] if isinstance(additions, str) else additions
        additions = {x: instantiate(preset("simulator/additions", x)) for x in listed}
    changes = given(
        sources | time | noise | {"recorded_noise": recorded_noise, "additions": additions}
    )
    simulator: Any = instantiate(preset("simulator", name)) if isinstance(name, str) else name
    if isinstance(simulator, Unlabelled):
        unused = [key for key in changes if key not in ("n_times", "sfreq")] + ["fit_to"] * bool(
            fit_to
        )
        require(
            not unused, f"recordings are taken as they are, so {', '.join(unused)} cannot be used"
        )
        return replace(simulator, **changes)
    if callable(simulator) and not hasattr(simulator, "sfreq"):
        require(
            list(changes) == ["sfreq"], "a simulator that is a function takes sfreq= in Hz alone"
        )
        simulator, changes = Custom(simulator, changes["sfreq"]), {}
    simulator = with_settings(as_simulator(simulator), **changes) if changes else simulator
    if fit_to is None:
        return as_simulator(simulator)
    origin = origin_of(as_head(fit_to))
    if origin is None or origin.prepared is None:
        raise InputError("fit_to= needs a head from make_head(recording=...)")
    alone = not isinstance(simulator, Mixture)
    return each_part(simulator, lambda part: fitted(part, origin.prepared, alone, origin.notes))


@checked_keywords
def draw(simulator: SimulatorLike, head: Head, count: int, seed: Any = 0) -> Sample:
    """The first `count` of a seed's test samples, which are those that `evaluate` scores.

    It works under `jax.jit`, with the head and the seed as constants or as arguments.

    Args:
        simulator: From `make_simulator`, put together from parts, or a name.
        head: From `make_head`.
        count: How many samples.
        seed: A whole number, or a JAX key.

    Returns:
        A `Sample` whose `sensors` are count × channels × times, in the units of the whitened lead
        field, and whose `sources` are count × sources × times, in nA·m.

    Example:
        >>> esi_jax.draw("erp", esi_jax.make_head(n_sources=100), 8).sources.shape
        (8, 100, 40)
    """
    require_count("count", count)
    if not isinstance(seed, jax.Array):
        require_count("seed", seed, minimum=0)
    is_key = jnp.issubdtype(jnp.result_type(seed), jax.dtypes.prng_key)
    key = seed if is_key else Stream.TEST.key(seed)
    simulator, head = as_simulator(simulator), as_head(head)
    with jax.ensure_compile_time_eval():
        known = head.origin and (origin_of(head) or _is_traced(head))
        ready = _on_origin(simulator, head.origin) if known else _on_bare(simulator, head)
    require_samples_fit(ready, head, count, f"count={count}", copies=1)
    return _draw_batch(for_stream(ready, Stream.TEST), key, jnp.arange(count), head.bare())


def as_simulator(simulator: Any) -> Any:
    if isinstance(simulator, str):
        return _named(simulator)
    require(
        callable(simulator) and not isinstance(simulator, type) and hasattr(simulator, "sfreq"),
        "simulator must be a name, a Simulator, or make_simulator(function, sfreq=...); got "
        f"{type(simulator).__name__}",
    )
    return simulator


def prepared(simulator: Any, head: Head) -> Any:
    """Ready to draw on `head`: its files read, its settings checked, its bases and banks built."""
    if isinstance(simulator, Simulator | Mixture):
        require_samples_fit(simulator, head, 1, f"simulator.n_times={simulator.n_times}")
        simulator = each_part(simulator, lambda part: with_files_read(part, origin_of(head)))
    elif isinstance(simulator, Unlabelled):
        return with_recordings_read(simulator, origin_of(head))
    elif not isinstance(simulator, Custom):
        ready = simulator.prepare(head.bare()) if hasattr(simulator, "prepare") else simulator
        simulator = Custom(ready, ready.sfreq)
    return simulator.prepare(head if origin_of(head) else head.bare())


def require_samples_fit(
    simulator: Any, head: Head, count: int, cause: str, max_gb: float | None = None, copies: int = 3
) -> None:
    values = int(count) * simulator.n_times * (head.n_columns + 2 * head.n_channels)
    require_room(4 * copies * values, max_gb, cause, "lower it")


def resampled(simulator: Any, n_times: int) -> Any:
    """A copy whose samples span the same time in `n_times` steps."""
    if n_times == simulator.n_times:
        return simulator
    rate = simulator.sfreq * n_times / simulator.n_times
    clock: dict[str, Any] = {"n_times": n_times, "sfreq": rate}
    clock |= {"waveform": Steady()} if n_times == 1 else {}
    return each_part(simulator, lambda part: replace(part, **clock))


def _is_traced(head: Head) -> bool:
    return isinstance(head.lead_field, jax.core.Tracer)


def _on_bare(simulator: Any, head: Head) -> Any:
    # A traced head has no values to check against, so the simulator must come prepared.
    return simulator if _is_traced(head) else prepared(simulator, head)


# These two return the same object each time, so that JAX reuses its compiled code.
@functools.cache
def _named(name: str) -> Any:
    return make_simulator(name)


@functools.lru_cache(maxsize=8)
def _on_origin(simulator: Any, origin: Any) -> Any:
    return prepared(simulator, origin.head())
