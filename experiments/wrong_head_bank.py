"""Heads that a model gets wrong, made from fsaverage alone, and a simulator that draws on them."""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import mne
import numpy as np
from flax import struct
from jax.scipy.spatial.transform import Rotation
from mne.transforms import Transform, apply_trans

from esi_jax.head import Head, anatomy, bem, geometry, layouts
from esi_jax.head.model import HeadModel, WhitenedHead
from esi_jax.head.shape import CENTRE, POWERS, Shape
from esi_jax.head.space import brain_grid, cortex_parcels
from esi_jax.head.template import REAL_SKULL, template_head, template_sensors
from esi_jax.patches.atoms import COMPONENTS
from esi_jax.simulate import Sample, Simulator
from esi_jax.support.cache import cached_arrays

Anatomy = tuple[list[anatomy.Mesh], geometry.Points]
EEG_HEADS, MEG_HEADS, HEADS_A_TASK = 36, 12, 12
OTHER_MESH = (2500, 4321)  # parcels and seed: not the mesh that is inverted on
CAPS = {
    "19": layouts.TEN_TWENTY,
    "64": "biosemi64",
    "128": "GSN-HydroCel-128",
    "256": "GSN-HydroCel-256",
}


@struct.dataclass
class Bank(Head):
    """A model, with the free gains and the source positions of heads that it gets wrong."""

    gains: jax.Array | None = None  # heads × components × true sources × 3
    places: jax.Array | None = None
    normals: jax.Array | None = None


@dataclass(frozen=True, eq=False)
class WrongHeads(Simulator):
    """Each sample comes from one head of a `Bank`.

    Attributes:
        tilt: The typical angle, in radians, by which all of its normals are turned.
        distortion: The most by which its fields are changed at random, as by the tissues that no
            three-layer model has. Small changes are the more common.
    """

    tilt: float = 0.0
    distortion: float = 0.0

    def prepare(self, head: Head) -> "WrongHeads":
        return self

    def __call__(self, key: jax.Array, head: Bank) -> Sample:
        pick_key, turn_key, sample_key = jax.random.split(key, 3)
        pick = jax.random.randint(pick_key, (), 0, len(head.gains))
        turn = Rotation.from_rotvec(self.tilt / 3**0.5 * jax.random.normal(turn_key, (3,)))
        lead_field = (head.gains[pick] * turn.apply(head.normals)).sum(-1)
        if self.distortion:
            size_key, mix_key = jax.random.split(jax.random.fold_in(key, 1))
            # Halfway between the patterns of sources and white noise.
            smooth = ((lead_field**2).sum(1) / (lead_field**2).sum()) ** 0.25
            mix = jax.random.normal(mix_key, (len(smooth),) * 2) * smooth[:, None]
            size = self.distortion * jax.random.uniform(size_key) ** 2
            lead_field += size / jnp.linalg.norm(smooth) * mix @ lead_field
        truth = head.truth.replace(lead_field=lead_field, positions=head.places[pick])
        return super().__call__(sample_key, head.replace(truth=truth))


def someone_else(rng: np.random.Generator) -> Anatomy:
    """Layers and sources that differ from the template as a fit to the scalp would leave them."""

    def wobble(size: float) -> Shape:
        return Shape(np.exp(rng.normal(0, size / 2, 3)), rng.normal(0, size, len(POWERS)))

    inner, _, skin = anatomy.layers().values()
    centre = inner.points.mean(0)
    rays, scalp = geometry.unit(skin.points - centre), np.linalg.norm(skin.points - centre, axis=1)
    scalp *= np.linalg.norm(wobble(0.02)(skin.points) - CENTRE, axis=1) / np.linalg.norm(
        skin.points - CENTRE, axis=1
    )
    brain = Shape(np.exp(rng.normal(-0.02, 0.025) + rng.normal(0, 0.015, 3)), wobble(0.04).bulges)
    skull = geometry.ray_lengths(centre, rays, brain(inner.points), inner.triangles)
    skull = np.minimum(skull, scalp - 7)
    outer = skull + np.minimum(rng.uniform(4, 9), rng.uniform(0.35, 0.65) * (scalp - skull))
    layers = [
        anatomy.Mesh(centre + rays * r[:, None], inner.triangles) for r in (skull, outer, scalp)
    ]
    places = cortex_parcels(*OTHER_MESH).positions
    # Smooth waves of about 3 mm move the folds, and no source may then touch the skull.
    waves = np.sin(places @ rng.normal(0, 0.08, (3, 12)) + rng.uniform(0, 6.3, 12))
    offsets = brain(places) + waves @ rng.normal(0, 0.8, (12, 3)) - centre
    reach = geometry.ray_lengths(centre, geometry.unit(offsets), *layers[0]) - 3
    return layers, centre + offsets * np.minimum(1, reach / np.linalg.norm(offsets, axis=1))[
        :, None
    ]


def misplacement(rng: np.random.Generator, most_mm: float) -> geometry.Affine:
    size = rng.uniform(0, most_mm) / 3**0.5
    turn = mne.transforms.rotation(*rng.normal(0, size / 100, 3))
    return mne.transforms.translation(*rng.normal(0, size, 3)) @ turn


@functools.cache
def wrong_eeg(number: int) -> dict[str, np.ndarray]:
    def compute() -> dict[str, np.ndarray]:
        rng = np.random.default_rng(number)
        layers, places = someone_else(rng)
        caps = [1000 * np.array(list(layouts.cap_on_template(c).values())) for c in CAPS.values()]
        electrodes = apply_trans(misplacement(rng, 4), np.vstack(caps))
        electrodes += rng.normal(0, rng.uniform(0.5, 3), electrodes.shape)
        skull = np.exp(rng.uniform(np.log(0.005), np.log(0.028)))
        gain = bem.eeg_gain(bem.boundaries(layers), skull, electrodes, places).astype("f")
        parts = np.split(gain, np.cumsum([len(cap) for cap in caps])[:-1])
        return dict(zip(CAPS, parts, strict=True)) | {"places": places}

    return cached_arrays(f"someone_else-eeg-{number}", compute)


@functools.cache
def wrong_meg(number: int) -> dict[str, np.ndarray]:
    def compute() -> dict[str, np.ndarray]:
        rng = np.random.default_rng(100 + number)
        sensors, (layers, places) = (
            template_sensors(None, "neuromag", "all").sensors,
            someone_else(rng),
        )
        seat = geometry.rescaled(misplacement(rng, 5), 1e-3) @ sensors["dev_head_t"]["trans"]
        sensors["dev_head_t"] = Transform("meg", "head", seat)
        src = mne.setup_volume_source_space(pos={"rr": places / 1000, "nn": geometry.unit(places)})
        conductor = anatomy.conductor(None, {"inner_skull": layers[0]})
        forward = mne.make_forward_solution(sensors, Transform("head", "mri"), src, conductor)
        gain = forward["sol"]["data"].reshape(-1, len(places), 3)
        return {"MEG": gain.astype("f"), "places": places}

    return cached_arrays(f"someone_else-meg-{number}", compute)


def whitener_of(model: HeadModel, brain_share: float) -> np.ndarray:
    """Onto the leading components, where that much brain activity and the rest are white."""
    typical = model.typical_whitener()
    fields = typical @ model.gain.reshape(len(model.gain), -1)
    power, patterns = np.linalg.eigh(fields @ fields.T)
    kept = min(COMPONENTS - 1, len(power) - 1)
    noise = 1 - brain_share + brain_share * power[-kept:] / power.mean()
    return (patterns[:, -kept:] / np.sqrt(noise)).T @ typical


def bank(number: int, label: str, brain_share: float) -> Bank:
    """The template with free dipoles, on its cortex or in its `volume`, and twelve other heads."""
    sensors, true_space = label.split()[0], cortex_parcels(*OTHER_MESH)
    is_meg = sensors == "MEG"
    placed = template_sensors(
        None if is_meg else CAPS[sensors], "neuromag" if is_meg else None, "all"
    )
    space = brain_grid(12) if "volume" in label else cortex_parcels(1024)
    model = template_head(placed, space, REAL_SKULL, free=True)
    picks = range(number * HEADS_A_TASK // 3, number * HEADS_A_TASK // 3 + HEADS_A_TASK)
    wrong = [wrong_meg(n % MEG_HEADS) if is_meg else wrong_eeg(n % EEG_HEADS) for n in picks]
    truth = replace(model, gain=wrong[0][sensors][..., :1], space=true_space)
    whitened = WhitenedHead(replace(model, truth=truth), whitener_of(model, brain_share))
    head = whitened.to_device()
    gains = [np.tensordot(whitened.whitener, one[sensors], 1) / whitened.scale for one in wrong]
    # Without the sensors' own count, tasks of one size are one program.
    anonymous = {"sensor_positions": jnp.zeros((1, 3)), "sensor_groups": ()}
    return Bank(
        **vars(head) | anonymous | {"truth": head.truth.replace(**anonymous)},
        gains=jnp.asarray(np.array(gains), jnp.float32),
        places=jnp.asarray(np.array([one["places"] for one in wrong]), jnp.float32),
        normals=jnp.asarray(true_space.normals, jnp.float32),
    )
