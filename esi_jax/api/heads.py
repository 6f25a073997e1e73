"""`make_head`, and the head of a config."""

import numbers
import os
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import jax

from esi_jax.head import Head
from esi_jax.head.model import Origin, WhitenedHead, rebuilt
from esi_jax.head.population import Members, with_true_heads
from esi_jax.head.template import Montage, Template
from esi_jax.recordings.heads import head_for_recording, head_without_recording
from esi_jax.recordings.noise.whitening import read_covariance
from esi_jax.recordings.options import (
    File,
    HeadOptions,
    Interval,
    MatrixOptions,
    ReadOptions,
    SensorOptions,
    TimeOptions,
)
from esi_jax.recordings.prepare import read_recording, whiten
from esi_jax.recordings.sensors.channels import in_covariance
from esi_jax.support.errors import require
from esi_jax.support.keywords import checked_keywords, given
from esi_jax.support.notes import Notes, announce
from esi_jax.support.specs import Config, describe, keys_of

_GROUPS = (MatrixOptions, TimeOptions, SensorOptions, HeadOptions)
INPUTS = ["noise_cov", "max_gb", *(field.name for group in _GROUPS for field in fields(group))]


@checked_keywords
def make_head(
    name: str | Template | Head = "template_eeg",
    *,
    n_sources: int | None = None,
    montage: Montage = None,
    system: str | None = None,
    meg: str | None = None,
    mesh_seed: int | None = None,
    spacing_mm: float | None = None,
    true_spacing_mm: float | None = None,
    skull_conductivity: float | None = None,
    true_skull_conductivity: float | None = None,
    recording: Any = None,
    forward: Any = None,
    noise_cov: Any = None,
    window: Interval | None = None,
    condition: str | int | Sequence[str] | None = None,
    events: str | int | Sequence[str | int] | None = None,
    epoch: Interval | None = None,
    band: Interval | None = None,
    baseline: Interval | bool | None = None,
    bads: Sequence[str] | str | None = None,
    picks: str | None = None,
    unit: str | None = None,
    electrodes: Any = None,
    electrode_frame: str | None = None,
    channels: Sequence[str] | File | None = None,
    sfreq: float | None = None,
    tmin: float | None = None,
    source_positions: File | None = None,
    forward_channels: Sequence[str] | File | None = None,
    regions: File | None = None,
    subject: File | None = None,
    trans: File | None = None,
    bem: File | None = None,
    max_gb: float | None = None,
    true_heads: Members = None,
    true_seed: int | None = None,
    brain_noise: float | None = None,
    orientation: str | None = None,
) -> Head:
    """A head to simulate, train and evaluate on: the template's, or a recording's.

    Args:
        name: `template_eeg`, `template_meg`, `template_volume` or `deep_meg`. The next nine
            arguments change it; `None` keeps its own value. Or a head, such as a run's, to give
            other `true_heads`.
        n_sources: Parcels of the cortex, from 2 to 20,484.
        montage: One of MNE's montages, or a list of 10-05 names.
        system: The MEG helmet: `neuromag`, `ctf151` or `ctf275`.
        meg: Which of its sensors: `all`, `mag` or `grad`.
        mesh_seed: Picks one of many parcellations of that size.
        spacing_mm: Of a volume's grid.
        true_spacing_mm: Of a finer grid, on which simulated sources lie.
        skull_conductivity: In S/m, as the methods assume it.
        true_skull_conductivity: In S/m, the one that generates simulated data.
        recording: An MNE `Evoked`, `Epochs` or `Raw`, or a file. The head takes its good channels,
            and is whitened by its noise.
        forward: An MNE `Forward`, or a file, in place of the template.
        noise_cov: The recording's noise, as an MNE `Covariance` or a file.
        true_heads: Each sample's data come from one of this many other heads, with their own
            shape, skull, sensor placement and folds. A list may also hold MNE forwards, their
            files, and FreeSurfer subjects' folders.
        true_seed: Picks the random ones; give the test another than the training.
        brain_noise: With no recording, whiten as if this share of the noise were brain activity.
        orientation: `fixed`, the default, or `free`: each source then has three columns, along x, y
            and z, and simulated currents point anywhere.

    The remaining arguments describe the recording and the forward, as in `make_localizer`.

    Returns:
        A pytree whose `lead_field` is whitened, and is channels × `n_columns`.

    Example:
        >>> esi_jax.make_head(n_sources=100)
        <Head | 64 channels, 100 sources>
    """
    sensors = {"montage": montage, "system": system, "meg": meg}
    sources = {"n_sources": n_sources, "mesh_seed": mesh_seed, "spacing_mm": spacing_mm}
    truth = {"true_spacing_mm": true_spacing_mm, "true_skull_conductivity": true_skull_conductivity}
    changes: dict[str, Any] = {"skull_conductivity": skull_conductivity}
    changes |= sensors | sources | truth
    changes |= {"true_heads": true_heads, "true_seed": true_seed, "brain_noise": brain_noise}
    changes |= {"orientation": orientation}
    options = ReadOptions(
        MatrixOptions(channels, sfreq, tmin),
        TimeOptions(condition, events, epoch, window, band, baseline),
        SensorOptions(bads, picks, unit, electrodes, electrode_frame),
        max_gb,
    )
    own = HeadOptions(forward, source_positions, forward_channels, regions, subject, trans, bem)
    if isinstance(name, Head):
        others = given(changes | {"recording": recording, "noise_cov": noise_cov, "max_gb": max_gb})
        unused = [*others, *(key for group in (*options[:3], own) for key in group.given())]
        return _with_other_true_heads(name, true_heads, true_seed, unused)
    template, notes = Template.named(name, given(changes)), Notes()
    if recording is None:
        require(noise_cov is None, "noise_cov= needs recording=; or set simulator.noise.covariance")
        options.matrix.refuse("without recording=")
        options.timing.refuse("without recording=")
        model = head_without_recording(template, own, options.sensors, max_gb, notes)
        whitener, prepared = model.typical_whitener(), None
    else:
        template.refuse_changes(
            "with a recording, whose own noise whitens the head", ["brain_noise"]
        )
        covariance, read = read_covariance(noise_cov), read_recording(recording, options, notes)
        read = read._replace(names=in_covariance(read.names, covariance, notes))
        model = head_for_recording(read, template, own, max_gb, notes)
        prepared = whiten(read, model, covariance, notes, notes)
        # Rotated back to the channels, which networks may treat as places on the scalp.
        model, whitener = prepared.head.model, prepared.rotation @ prepared.head.whitener
    announce(notes.warnings)
    model = model if model.is_free else model.fixed()
    inputs = {"recording": recording, "noise_cov": noise_cov}
    inputs |= {key: x for group in (*options[:3], own) for key, x in vars(group).items()}
    recipe = _if_plain({"head": template.spec} | given(inputs))
    return Origin(WhitenedHead(model, whitener), notes, regions, prepared, recipe).head()


def _if_plain(recipe: Config) -> Config | None:
    """Return it as a file would hold it, or `None` if it holds an object such as an `Evoked`."""
    values = jax.tree.leaves([dict(recipe["head"]), [x for k, x in recipe.items() if k != "head"]])
    is_plain = all(isinstance(x, str | numbers.Number | os.PathLike) for x in values)
    return describe(recipe) if is_plain else None


def template_of(config: Config, overrides: Sequence[str], strict: bool) -> Template:
    """Return the `head` of a config, which knows the keys that the user has changed."""
    keys = keys_of(overrides)
    changed = [key.removeprefix("head.") for key in keys if key.startswith("head.")]
    is_other_kind = "head" in keys and "n_sources" not in config["head"]
    return Template(config["head"], (*["head"] * is_other_kind, *changed), strict)


def inputs_of(config: Config) -> Config:
    """Return the keys that describe a recording and a head, as the library's arguments."""
    return {name: config[name] for name in INPUTS if name in config}


def head_of(config: Config, overrides: Sequence[str] = ()) -> Head:
    """Return the head that a config describes."""
    # Recipes and sweeps name a head as a matter of course, so one that goes unused only warns.
    chosen = template_of(config, overrides, strict=False)
    return make_head(chosen, recording=config.get("recording"), **inputs_of(config))


def _with_other_true_heads(head: Head, members: Members, seed: int | None, keys: list[str]) -> Head:
    unused = [key for key in keys if key not in ("true_heads", "true_seed")]
    require(not unused, f"{', '.join(unused)} cannot be used with a head that is already made")
    if recipe := head.origin and head.origin.recipe:
        others = {"true_heads": members, "true_seed": seed}
        recipe = _if_plain(recipe | {"head": recipe["head"] | others})
    return rebuilt(head, lambda model: with_true_heads(model, members, seed), recipe)


def as_head(head: Any) -> Head:
    """Return the head of a name, or the head itself, if it is one that can be simulated on."""
    head = make_head(head) if isinstance(head, str) else head
    require(
        isinstance(head, Head),
        f"head must come from esi_jax.make_head, or be a name; got {type(head).__name__}",
    )
    return head
