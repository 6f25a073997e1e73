"""Data from other heads, against MNE's forward solutions and a real brain."""

import mne
import numpy as np
import pytest
from mne.transforms import Transform

import esi_jax
from esi_jax import InputError
from esi_jax.head import anatomy, geometry, people
from esi_jax.head.model import HeadModel, WhitenedHead
from esi_jax.head.sites import DEEP, EYES
from esi_jax.head.space import brain_grid, cortex_parcels
from esi_jax.head.template import template_head, template_sensors
from tests.helpers import relative_error, template

SMALL = {"montage": "biosemi16", "n_sources": 100}


@pytest.fixture(scope="module")
def head():
    return esi_jax.make_head(**SMALL, true_heads=2)


def referenced(gain):
    return gain - gain.mean(0)


def test_a_persons_gain_is_mnes_in_the_same_layers():
    space, model = cortex_parcels(100), template(**SMALL)
    person = people.random_person(np.random.default_rng(0), space)
    person = person._replace(seat=np.eye(4), electrode_error_mm=0.0)
    cap = dict(zip(model.channel_names, model.sensor_positions / 1000, strict=True))
    info = mne.create_info(list(cap), 100, "eeg")
    info.set_montage(mne.channels.make_dig_montage(cap, coord_frame="head"))
    src = mne.setup_volume_source_space(pos={"rr": person.positions / 1000, "nn": person.normals})
    layers = dict(zip(anatomy.layers(), person.layers, strict=True))
    conductor = anatomy.conductor(person.skull_conductivity, layers)
    forward = mne.make_forward_solution(info, Transform("head", "mri"), src, conductor)
    theirs = (forward["sol"]["data"].reshape(16, -1, 3) * person.normals).sum(2)
    assert relative_error(referenced(people.gain_of(person, model)), referenced(theirs)) < 0.03


def test_random_folds_differ_from_the_templates_as_a_real_brains_do(real_data):
    space = cortex_parcels(1024)
    real = people.subject_person(real_data / "heads/sample_ecog", space, 0.012)
    drawn = people.random_person(np.random.default_rng(0), space)
    angles = [
        np.degrees(np.arccos(np.abs((x.normals * space.normals).sum(1)))) for x in (real, drawn)
    ]
    assert angles[1].mean() == pytest.approx(angles[0].mean(), abs=8)


def test_data_come_from_the_other_heads_and_targets_lie_on_the_known_one(head):
    plain = esi_jax.make_head(**SMALL)
    np.testing.assert_array_equal(head.lead_field, plain.lead_field)
    sample = esi_jax.draw(esi_jax.make_simulator("erp", area=0), head, 40)
    fields = geometry.unit(np.linalg.svd(sample.clean)[0][..., 0])
    likeness = np.abs(geometry.unit(np.asarray(head.true_heads.fields)) @ fields.T).max(1)
    assert likeness.max(0) == pytest.approx(1, abs=1e-4)
    assert set(likeness.argmax(0)) == {0, 1}
    assert sample.sources.shape == (40, 100, 40)
    np.testing.assert_array_equal(np.abs(sample.sources).sum(2).argmax(1), sample.centres[:, 0])
    gaps = np.linalg.norm(head.positions[sample.centres[:, 0]] - sample.centres_mm[:, 0], axis=1)
    assert 5 < gaps.mean() < 25


def test_another_seed_gives_other_heads_and_a_stored_head_keeps_its_own(head):
    other = esi_jax.make_head(head, true_heads=1, true_seed=1)
    assert relative_error(other.true_heads.fields[0], head.true_heads.fields[0]) > 0.5
    assert esi_jax.make_head(head, true_heads=0).true_heads is None
    model, whitener = head.origin.whitened
    arrays = {name: np.asarray(x) for name, x in model.to_arrays().items()}
    again = WhitenedHead(HeadModel.from_arrays(arrays), whitener).to_device()
    np.testing.assert_array_equal(again.true_heads.fields, head.true_heads.fields)


def test_a_users_forward_and_subject_join_the_population(forwards, subject, fixed_forward, info):
    head = esi_jax.make_head(forward=forwards["surface"], true_heads=[fixed_forward])
    cosines = np.asarray(head.true_heads.alignment[0])
    assert np.median(cosines) > 0.9
    # This subject is the template itself, so only the finer mesh tells them apart.
    head = esi_jax.make_head(montage="biosemi16", skull_conductivity=0.012, true_heads=[subject])
    assert np.median(head.true_heads.alignment) > 0.75
    with pytest.raises(InputError, match="lacks the head's channels"):
        esi_jax.make_head(n_sources=100, true_heads=[fixed_forward])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"true_heads": -1}, "must be a count"),
        ({"true_seed": 3}, "needs true_heads"),
        ({"true_heads": "nowhere"}, "not found"),
        ({"true_heads": 1, "true_skull_conductivity": 0.01}, "skull of its own"),
    ],
)
def test_a_population_that_makes_no_sense_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        esi_jax.make_head(**SMALL, **options)


@pytest.mark.parametrize("system", [None, "neuromag"])
def test_a_deep_sites_gain_is_that_of_the_bem(system):
    sensors = template_sensors(None if system else "biosemi16", system, "mag")
    cortex = template_head(sensors, cortex_parcels(1024), 0.012, free=True)
    places = np.array([site.dipoles[0] for site in DEEP], float)
    space = brain_grid(40)
    space = type(space)(**vars(space) | {"positions": places, "areas": np.ones(len(places))})
    exact = template_head(sensors, space, 0.012).gain
    ours = np.stack([cortex.site_gain(site)[1] for site in DEEP], 1)
    errors = np.linalg.norm(ours - exact, axis=(0, 2)) / np.linalg.norm(exact, axis=(0, 2))
    assert np.median(errors) < 0.1
    # The cerebellum lies beyond the cortex, so its gain is extrapolated, and rough.
    is_beyond = np.array([site.name.startswith("cerebellum") for site in DEEP])
    assert errors[~is_beyond].max() < 0.2
    assert errors[is_beyond].max() < 0.5


def test_a_blink_is_largest_at_the_forehead_and_a_saccade_at_the_temples():
    model = template()
    gain = referenced(model.site_gain(EYES[1])[1])
    sideways, _, upwards = (np.array(model.channel_names)[np.argsort(x)] for x in gain.T)
    assert (sideways[0], sideways[-1]) == ("F7", "F8")
    assert upwards[-1] in ("Fp1", "Fp2", "Fpz", "AF7", "AF8")
