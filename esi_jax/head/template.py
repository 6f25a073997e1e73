"""Head models on the fsaverage template, with lead fields from MNE's BEM."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans

from esi_jax.head import anatomy
from esi_jax.head.anatomy import SKULL_CONDUCTIVITY
from esi_jax.head.gain import cached_gain
from esi_jax.head.layouts import coils, helmet_info, locations
from esi_jax.head.model import TYPICAL_NOISE, HeadModel
from esi_jax.head.placement import Placement, standard_placement
from esi_jax.head.population import Members, with_true_heads
from esi_jax.head.shape import Shape
from esi_jax.head.space import SourceSpace, brain_grid, cortex_parcels
from esi_jax.support.errors import require, require_choice, require_number
from esi_jax.support.keywords import given, require_known
from esi_jax.support.notes import announce
from esi_jax.support.presets import preset
from esi_jax.support.specs import instantiate

Montage = str | Sequence[str] | None
MONTAGE = "biosemi64"
SIMULATING = ("true_heads", "true_seed", "brain_noise", "orientation")


@dataclass(frozen=True)
class Template:
    """A head on the template that is not built yet, since a recording may bring the sensors.

    Attributes:
        spec: `_target_` and its arguments, as in `conf/head/`.
        changed: What the user set, which must not go unused: arguments, or `head` for the kind.
        strict: Whether to refuse those that would, or only to warn.
        free: Give each parcel of the cortex a free dipole, in place of the template's own folds.
    """

    spec: Mapping[str, Any]
    changed: tuple[str, ...] = ()
    strict: bool = True
    free: bool = False

    @classmethod
    def named(cls, name: "str | Template", changes: Mapping[str, Any]) -> "Template":
        if isinstance(name, Template):
            return replace(name, spec={**name.spec, **changes})
        spec = preset("head", name)
        require_known(changes, list(spec)[1:], name)
        # The skull's default depends on the use, so any value of it is a choice.
        usual: dict[str, Any] = spec | {"skull_conductivity": None}
        changed = [key for key, value in changes.items() if not _is_usual(value, usual[key])]
        return cls({**spec, **changes}, (*["head"] * ("n_sources" not in spec), *changed))

    @property
    def is_users(self) -> bool:
        """Whether a user's own function builds it, whose arguments and sources we do not know."""
        return not self.spec["_target_"].startswith("esi_jax.")

    def refuse_changes(self, reason: str, names: Sequence[str] | None = None) -> None:
        names = [x for x in self.changed if x not in SIMULATING] if names is None else names
        unused = [name for name in self.changed if name in names]
        keys = ", ".join("head=" if name == "head" else f"head.{name}" for name in unused)
        require(not (unused and self.strict), f"{keys} cannot be used {reason}")
        announce([f"{keys} has no effect {reason}."] if unused else [])

    def for_localizing(self) -> "Template":
        """Without the second head, which only simulations use."""
        true = [name for name in self.spec if name.startswith("true_") or name in SIMULATING]
        self.refuse_changes("on a recording, as it is for simulations", true)
        return replace(self, spec={**self.spec, **dict.fromkeys(true)})

    def build(self, sensors: Placement | None, regions: SourceSpace | None) -> HeadModel:
        """With other sensors than its own, or other sources, if they are given."""
        cap = ["montage", "system", "meg"]
        if sensors:
            self.refuse_changes("with a recording's own sensors, or electrodes=", cap)
        spec = preset("head", "template_eeg") | dict(self.spec)  # a recipe may leave defaults out
        if regions is None and self.free and spec["_target_"].endswith(".cortex_head"):
            regions = cortex_parcels(spec["n_sources"], spec["mesh_seed"])
        elif regions is None:
            # A forward among the true heads is a mapping, but no part of the config.
            objects = given({"sensors": sensors, "true_heads": self.spec.get("true_heads")})
            return instantiate({k: x for k, x in self.spec.items() if k not in objects}, **objects)
        else:
            others = ["head", "n_sources", "mesh_seed", "spacing_mm", "true_spacing_mm"]
            self.refuse_changes("with regions=, which are the sources", others)
        sensors = sensors or template_sensors(*(spec[name] for name in cap))
        skulls = spec["skull_conductivity"], spec["true_skull_conductivity"]
        if self.free:
            return template_head(sensors, regions, skulls[0], free=True)
        model = _with_true_skull(sensors, regions, *skulls, spec.get("orientation"))
        return for_simulating(model, **self.simulating)

    @property
    def simulating(self) -> dict[str, Any]:
        """The arguments of `for_simulating`."""
        return {name: self.spec.get(name) for name in SIMULATING}


def _is_usual(value: Any, usual: Any) -> bool:
    return isinstance(value, int | float | str | None) and value == usual


def template_sensors(montage: Montage, system: str | None, meg: str) -> Placement:
    """An EEG montage, an MEG system's sensors, or both, placed on the template."""
    require(montage or system, "a head needs sensors: set head.montage, head.system or both")
    require_choice("head.meg", meg, ["all", "mag", "grad"])
    if not system:
        return standard_placement(montage, None)
    helmet = helmet_info(system)
    picks = mne.pick_types(helmet, meg=meg == "all" or meg, ref_meg=False)
    require(len(picks), f"the {system} system has no {meg} sensors; set head.meg=all")
    return standard_placement(montage, mne.pick_info(helmet, picks))


def cortex_head(
    montage: Montage = MONTAGE,
    system: str | None = None,
    meg: str = "all",
    n_sources: int = 1024,
    mesh_seed: int = 0,
    skull_conductivity: float = SKULL_CONDUCTIVITY,
    true_skull_conductivity: float | None = None,
    sensors: Placement | mne.Info | None = None,
    true_heads: Members = None,
    true_seed: int | None = None,
    brain_noise: float | None = None,
    orientation: str | None = None,
) -> HeadModel:
    """The template's cortex in `n_sources` parcels, each oriented along the surface.

    Args:
        montage: One of MNE's built-in montages, a list of 10-05 names, or `None` for no EEG.
        system: `neuromag`, `ctf151`, `ctf275`, or `None` for no MEG.
        meg: Which of the system's sensors to use: `all`, `mag` or `grad`.
        n_sources: From 2 to all 20,484 vertices.
        mesh_seed: Picks one of many parcellations of that size.
        skull_conductivity: In S/m, as the methods assume it.
        true_skull_conductivity: The one that generates simulated data, if it differs.
        sensors: A recording's sensors, already placed, instead of `montage` and `system`.

    `esi_jax.make_head` describes the last four.
    """
    space = cortex_parcels(n_sources, mesh_seed)
    placed = _placed(sensors) if sensors else template_sensors(montage, system, meg)
    skulls = (skull_conductivity, true_skull_conductivity)
    model = _with_true_skull(placed, space, *skulls, orientation)
    return for_simulating(model, true_heads, true_seed, brain_noise, orientation)


def _placed(sensors: Placement | mne.Info) -> Placement:
    is_bare = isinstance(sensors, mne.Info)
    return Placement(sensors, Shape(), anatomy.head_to_mri(), False) if is_bare else sensors


def _with_true_skull(
    sensors: Placement, space: SourceSpace, assumed: float, true: float | None, orientation: Any
) -> HeadModel:
    model = template_head(sensors, space, assumed, orientation == "free")
    if true is None:
        return model
    return replace(model, truth=template_head(sensors, space, true, orientation == "free"))


def volume_head(
    montage: Montage = MONTAGE,
    system: str | None = None,
    meg: str = "all",
    spacing_mm: float = 10,
    true_spacing_mm: float | None = None,
    skull_conductivity: float = SKULL_CONDUCTIVITY,
    sensors: Placement | mne.Info | None = None,
    true_heads: Members = None,
    true_seed: int | None = None,
    brain_noise: float | None = None,
    orientation: str | None = None,
) -> HeadModel:
    """A grid through the template's whole brain, with free orientations.

    Simulated sources lie on a finer grid when `true_spacing_mm` is given. The other arguments
    are those of `cortex_head`.
    """
    space = brain_grid(spacing_mm)
    sensors = _placed(sensors) if sensors else template_sensors(montage, system, meg)
    model = template_head(sensors, space, skull_conductivity)
    if true_spacing_mm is not None:
        fine = template_head(sensors, brain_grid(true_spacing_mm), skull_conductivity)
        model = replace(model, truth=fine)
    return for_simulating(model, true_heads, true_seed, brain_noise, orientation)


def for_simulating(
    model: HeadModel,
    true_heads: Members = None,
    true_seed: int | None = None,
    brain_noise: float | None = None,
    orientation: str | None = None,
) -> HeadModel:
    """With the options that apply to a head of any origin."""
    require_number("head.brain_noise", brain_noise or 0, 0, 0.999)
    require(
        not (true_heads and model.truth and model.truth.space is model.space),
        "each of true_heads has a skull of its own; leave out true_skull_conductivity",
    )
    require_choice("head.orientation", orientation or "fixed", ["fixed", "free"])
    require(
        orientation != "free" or model.gain.shape[2] == 3,
        "orientation=free needs a lead field with three orientations, and this one has one",
    )
    model = replace(model, brain_noise=brain_noise or 0, is_free=orientation == "free")
    return with_true_heads(model, true_heads, true_seed)


def template_head(
    placement: Placement, space: SourceSpace, skull_conductivity: float, free: bool = False
) -> HeadModel:
    """The head model of sensors placed on the template, and sources inside it.

    A parcel is all of its vertices along their normals or, if `free`, one dipole at its centre.
    """
    folded = space.pooled and not free
    require_number("head.skull_conductivity", skull_conductivity, 1e-4, 1)
    sensors = placement.sensors
    types = np.array(sensors.get_channel_types())
    rows = np.flatnonzero(np.isin(types, list(TYPICAL_NOISE)))
    positions = locations(sensors)
    gain = np.zeros((len(types), len(space.areas), 1 if folded else 3))
    for is_eeg in (True, False):
        part = rows[(types[rows] == "eeg") == is_eeg]
        if not part.size:
            continue
        gain[part] = cached_gain(
            placement, part, space, folded, skull_conductivity if is_eeg else None
        )
        if not is_eeg:
            positions[part] = apply_trans(sensors["dev_head_t"], positions[part])
    model = HeadModel(gain, tuple(sensors.ch_names), tuple(types.tolist()), positions * 1000, space)
    known_by = "digitised" if placement.measured else "names"
    if (types[rows] != "eeg").any():
        model = replace(model, coils=coils(sensors, sensors["dev_head_t"]["trans"]))
    model = replace(
        model, warp=np.concatenate(placement.shape), skull_conductivity=skull_conductivity
    )
    return replace(model, known_by=known_by, to_head=placement.to_head).pick(rows.tolist())
