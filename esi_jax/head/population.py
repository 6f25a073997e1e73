"""Let a head's simulated data come from other heads, while methods and targets keep to it."""

import numbers
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import apply_trans
from scipy.spatial import KDTree
from tqdm import tqdm

from esi_jax.head import anatomy, geometry
from esi_jax.head.forward import from_forward
from esi_jax.head.geometry import Points
from esi_jax.head.model import HeadModel, Population
from esi_jax.head.names import missing, rows_of
from esi_jax.head.people import Person, gain_of, misplacement, random_person, subject_person
from esi_jax.head.shape import Shape
from esi_jax.head.space import SourceSpace, cortex_parcels
from esi_jax.support.errors import require, require_count, some
from esi_jax.support.files import existing, reading
from esi_jax.support.memory import require_room

Members = int | str | os.PathLike[str] | Sequence[Any] | None
MOST_HEADS = 2000  # each takes seconds to build
TRUE_MESH = (2500, 4321)  # parcels and seed: no mesh that a method is likely to have
SHIFT_DIRECTIONS = 3  # of an exact head's cap
FARTHEST_MM = 15.0  # from most true sources to the nearest of a user's forward


def with_true_heads(
    model: HeadModel,
    members: Members,
    seed: int | None = None,
    skull_conductivity: float | None = None,
    shift_mm: float = 0.0,
) -> HeadModel:
    """`members` is as `make_head`'s `true_heads`. The last two apply to every one of them."""
    listed = _listed(members)
    require(listed or not seed, "true_seed= needs true_heads=")
    require_count("true_seed", seed := seed or 0, minimum=0)
    if not listed:
        return model if model.population is None else replace(model, truth=None, population=None)
    space = model.truth.space if model.truth else model.space
    if space.pooled and len(space.areas) < TRUE_MESH[0] and (space.parcels >= 0).all():
        space = cortex_parcels(*TRUE_MESH)
    count = sum(x if isinstance(x, int) else 1 for x in listed)
    size = 8 * count * len(model.gain) * len(space.areas) * (3 if model.is_free else 1)
    require_room(size, None, f"true_heads={count}", "lower it", on_device=False)
    numbers_drawn, heads = iter(range(sum(x for x in listed if isinstance(x, int)))), []
    singles = [one for x in listed for one in ([None] * x if isinstance(x, int) else [x])]
    for n, member in enumerate(tqdm(singles, "True heads", delay=5, leave=False, mininterval=1)):
        if member is None:
            person = random_person(np.random.default_rng([seed, next(numbers_drawn)]), space)
        elif isinstance(member, Path) and member.is_dir():
            person = subject_person(member, space, anatomy.REAL_SKULL)
        else:
            require(
                skull_conductivity is None and not shift_mm,
                "a forward in true_heads has its own skull and sensors, which cannot be varied",
            )
            heads.append(_of_forward(member, model, space))
            continue
        changed = _changed(person, model, skull_conductivity, shift_mm, n)
        heads.append((gain_of(changed, model, model.is_free), person.positions))
    gains = np.array([_columns(np.float32(gain), np.float32(space.moments)) for gain, _ in heads])
    positions = np.array([places for _, places in heads], np.float32)
    population = Population(gains, positions, listed, seed, _dipole_gain(model))
    return _with_population(model, space, population)


def varied(model: HeadModel, skull_conductivity: float | None, shift_mm: float) -> HeadModel:
    """With the same skull, or sensors that are off by as much, in all that generate its data."""
    require(
        skull_conductivity is None or "eeg" in model.channel_types,
        "vary=skull needs EEG, since the skull's conductivity does not change MEG",
    )
    if others := model.population:
        require(all(others.members), "a forward in true_heads cannot be varied")
        return with_true_heads(model, others.members, others.seed, skull_conductivity, shift_mm)
    truth = model.truth or model
    space, person = truth.space, _template_person(truth)
    is_folded = space.pooled and not model.is_free
    if is_folded:
        points, triangles = anatomy.cortex()
        normals = geometry.areas_and_normals(points, triangles)[1]
        person = person._replace(positions=points, normals=normals)
    gains = []
    for n in range(SHIFT_DIRECTIONS if shift_mm else 1):
        gain = gain_of(
            _changed(person, model, skull_conductivity, shift_mm, n), model, model.is_free
        )
        gains.append(gain @ space.pooling() if is_folded else _columns(gain, space.moments))
    positions = np.array([space.positions] * len(gains))
    return _with_population(model, space, Population(np.array(gains, "f"), positions, (), 0, None))


def _columns(gain: Any, moments: Any) -> Float[np.ndarray, "channels columns"]:
    """Return the gain of each source's own moment, with its orientations side by side."""
    return (np.atleast_3d(gain) * moments[:, None]).reshape(len(gain), -1)


def _listed(members: Members) -> tuple[Any, ...]:
    listed: list[Any] = []
    given: Any = members if isinstance(members, list | tuple) else [members or 0]
    for one in given:
        if isinstance(one, str | os.PathLike):
            listed.append(existing(one, "a member of true_heads"))
        elif isinstance(one, mne.Forward):
            listed.append(one)
        else:
            require(
                isinstance(one, numbers.Integral) and not isinstance(one, bool) and int(one) >= 0,
                "true_heads must be a count, or a list of counts, forwards and subjects' folders; "
                f"got {one!r}",
            )
            listed += [int(one)] * bool(one)
    require_count("true_heads", sum(x if isinstance(x, int) else 1 for x in listed), 0, MOST_HEADS)
    return tuple(listed)


def _with_population(model: HeadModel, space: SourceSpace, population: Population) -> HeadModel:
    sensors = (model.channel_names, model.channel_types, model.sensor_positions)
    gain = population.gains[0].reshape(len(model.gain), len(space.areas), -1)
    truth = HeadModel(gain, *sensors, space)
    return replace(model, truth=truth, population=population)


def _changed(
    person: Person, model: HeadModel, skull_conductivity: float | None, shift_mm: float, number: int
) -> Person:
    """Fitted to this head's shape, and with what a test varies."""
    require(
        model.space.subject == "fsaverage",
        "other anatomies are made around the template's sources; with a head of your own, give "
        "true_heads a list of forwards",
    )
    require(
        model.coils is not None or set(model.channel_types) == {"eeg"},
        "this head does not say how its MEG coils lie; give head= one from make_head",
    )
    shift = misplacement(np.random.default_rng(number), shift_mm, model.sensor_positions)
    skull = skull_conductivity or person.skull_conductivity
    shape = Shape() if model.warp is None else Shape(model.warp[:3], model.warp[3:])
    return person.warped(shape)._replace(skull_conductivity=skull, seat=shift @ person.seat)


def _template_person(model: HeadModel) -> Person:
    layers, space = list(anatomy.layers().values()), model.space
    skull = model.skull_conductivity or anatomy.SKULL_CONDUCTIVITY
    return Person(layers, space.positions, space.normals, skull)


def _dipole_gain(model: HeadModel) -> Float[np.ndarray, "channels sources 3"] | None:
    """Only the template's folds are given up. An own forward's are the subject's."""
    space, gain = model.space, model.gain
    if model.population:
        return model.population.dipole_gain
    if space.subject != "fsaverage" or model.is_free:
        return None
    if gain.shape[2] == 1:
        person = _changed(_template_person(model), model, None, 0, 0)
        gain = gain_of(person, model, free=True) * space.moments[:, None]
    return np.einsum("csx,sox->cso", gain, geometry.local_axes(space.normals)).astype(np.float32)


def _of_forward(
    member: Any, model: HeadModel, space: SourceSpace
) -> tuple[Float[np.ndarray, "channels sources"], Points]:
    """Each true source takes the forward's nearest, once the two brains lie on one another."""
    name = "a forward in true_heads" if isinstance(member, mne.Forward) else str(member)
    if not isinstance(member, mne.Forward):
        with reading(member):
            member = mne.read_forward_solution(member, verbose="error")
    own = from_forward(member) if model.is_free else from_forward(member).fixed()
    require(not model.is_free or own.gain.shape[2] == 3, f"{name} must have free orientations too")
    lacking = missing(model.channel_names, own.channel_names)
    require(not lacking, f"{name} lacks the head's channels {some(lacking)}")
    points = own.space.positions
    if own.space.subject != space.subject:
        require(
            own.space.kind == "surface",
            f"{name} is of another subject, and needs a cortical surface to be aligned by",
        )
        points = apply_trans(geometry.aligned(points, space.positions), points)
    gaps, nearest = KDTree(points).query(space.positions)
    require(
        np.quantile(gaps, 0.9) < FARTHEST_MM,
        f"{name} does not cover the brain: a tenth of it lies {np.quantile(gaps, 0.9):.0f} mm or "
        "more from any of its sources",
    )
    return own.gain[rows_of(model.channel_names, own.channel_names)][:, nearest], points[nearest]
