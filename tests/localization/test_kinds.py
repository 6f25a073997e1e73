"""What the posteriors say of things that are not one compact source, on MNE's spherical head."""

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans

import esi_jax
from esi_jax.anatomy.atlases import desikan_killiany
from esi_jax.head import anatomy, geometry, layouts
from tests.helpers import relative_error

TIMES = np.arange(-100, 50) / 250
BUMP = np.exp(-0.5 * ((TIMES - 0.1) / 0.02) ** 2)
WINDOW = [0.06, 0.14]
HAND, MOMENT = np.array([-40.0, -22, 50]), np.array([0.0, 0.8, 0.6])
NAMES = mne.channels.make_standard_montage("biosemi64").ch_names
BOTH = pytest.mark.parametrize("method", ["leadnet", "patch_posterior"])


@pytest.fixture(scope="module")
def electrodes():
    return 1000 * layouts.look_up(NAMES, layouts.standard_positions())


@pytest.fixture(scope="module")
def field(electrodes):
    """Of dipoles at MNI positions, with moments in A·m."""
    cap = dict(zip(NAMES, electrodes / 1000, strict=True))
    montage = mne.channels.make_dig_montage(cap, coord_frame="head")
    info = mne.create_info(NAMES, 250, "eeg").set_montage(montage)
    centre, radius = geometry.fit_sphere(electrodes / 1000)
    sphere = mne.make_sphere_model(
        centre, radius, relative_radii=(0.88, 0.93, 1), sigmas=(0.3, 0.012, 0.3)
    )

    def of(places, moments):
        places = np.reshape(places, (-1, 3)) / 1000
        src = mne.setup_volume_source_space(pos={"rr": places, "nn": geometry.unit(places)})
        forward = mne.make_forward_solution(info, None, src, sphere)
        return (
            forward["sol"]["data"]
            @ np.reshape(moments, (-1, 3))[forward["src"][0]["vertno"]].ravel()
        )

    return of


def recorded(signal, seed=0):
    noise = np.random.default_rng(seed).normal(0, 3e-7, signal.shape)
    return mne.EvokedArray(signal + noise, mne.create_info(NAMES, 250, "eeg"), TIMES[0])


def sized(pattern, volts=5e-6):
    return volts * pattern / np.abs(pattern - pattern.mean()).max()


def gap(peak, place):
    return np.linalg.norm(peak["position_mm"] - place)


@pytest.fixture(scope="module")
def localizers(field):
    quiet = recorded(0 * np.outer(field(HAND, MOMENT), BUMP))
    methods = ("leadnet", "patch_posterior")
    return {name: esi_jax.make_localizer(quiet, method=name, window=WINDOW) for name in methods}


@BOTH
@pytest.mark.filterwarnings("error::esi_jax.EsiWarning")
def test_a_dipole_is_compact_with_its_moment_everywhere(localizers, field, method, tmp_path):
    result = localizers[method].analyze(recorded(np.outer(field(HAND, 30e-9 * MOMENT), BUMP)))
    (peak,) = result.peaks
    assert (peak["kind"], peak["lobe"]) in [("compact", "parietal"), ("compact", "frontal")]
    assert peak["kind_probabilities"]["compact"] > 0.9
    assert sum(peak["kind_probabilities"].values()) == pytest.approx(1, abs=1e-3)
    assert peak["amplitude"] == pytest.approx(30e-9, rel=0.3)
    assert np.dot(peak["orientation"], MOMENT) > 0.95
    assert np.abs(result.stc.data[:, result.instant]).sum() == pytest.approx(
        peak["amplitude"], 0.25
    )
    saved = np.loadtxt(result.save(tmp_path / "a") / "time_courses.csv", delimiter=",", skiprows=1)
    assert saved[:, 1].max() == pytest.approx(peak["amplitude"], rel=1e-6)
    again = esi_jax.load_localization(tmp_path / "a")
    np.testing.assert_array_equal(again.peak_courses, result.peak_courses)
    assert method != "leadnet" or (result.label_time_courses().abs().max() > 0).all()


@BOTH
@pytest.mark.parametrize("name", ["eyes", "heart"])
def test_an_artefact_is_named_and_comes_after_a_weaker_source(
    localizers, field, electrodes, name, method
):
    places = {"eyes": [(-31, 57, -42), (31, 57, -42)], "heart": [(-40, 0, -330)]}[name]
    offsets = electrodes[:, None] - places
    pattern = (offsets @ [1, 0.2, 0.4] / np.linalg.norm(offsets, axis=2) ** 3).sum(1)
    artefact = np.outer(sized(pattern, 12e-6), BUMP)
    with pytest.warns(esi_jax.EsiWarning, match=f"comes from the {name}"):
        alone = localizers[method].analyze(recorded(artefact))
        source = np.outer(sized(field(HAND, MOMENT)), BUMP * np.sin(2 * np.pi * 15 * (TIMES - 0.1)))
        both = localizers[method].analyze(recorded(artefact + 1.5 * source))
    assert [(peak["kind"], peak["label"]) for peak in alone.peaks] == [("not_brain", name)]
    assert "only an artefact" in alone._repr_html_()
    assert [peak["kind"] for peak in both.peaks] == ["compact", "not_brain"]
    assert gap(both.peaks[0], HAND) < 15
    assert np.abs(alone.stc.data).max() < 0.2 * np.abs(both.stc.data).max()


def test_large_patches_on_both_sides_are_widespread(localizers, field):
    points, triangles = anatomy.cortex()
    areas, normals = geometry.areas_and_normals(points, triangles)
    centres = np.array([(48, -52, 42), (22, -62, 55), (40, 25, 35)])
    gaps = np.linalg.norm(np.c_[np.abs(points[:, 0]), points[:, 1:]][:, None] - centres, axis=2)
    active = gaps.min(1) < 18
    pattern = field(points[active], (areas[:, None] * normals)[active])
    result = localizers["leadnet"].analyze(recorded(np.outer(sized(pattern), BUMP)))
    assert result.peaks[0]["kind"] == "widespread"
    assert [peak["kind"] for peak in result.peaks].count("widespread") == 1
    assert [result.peaks[0][key] for key in ("label", "lobe", "orientation")] == [None] * 3
    assert "has no one position" in result._repr_html_()
    texts = [text.get_text() for text in result.plot(show=False).axes[0].texts]
    assert texts == ["left, lateral", "right, lateral", "left, medial", "right, medial"]
    left, right = (np.linalg.norm(x) for x in (result.stc.lh_data, result.stc.rh_data))
    assert 0.7 < left / right < 1.4


@BOTH
def test_a_mirrored_pair_is_two_compact_sources(localizers, field, method):
    pair = np.array([(-50.0, -22, 10), (50, -22, 10)])
    result = localizers[method].analyze(recorded(np.outer(sized(field(pair, [MOMENT] * 2)), BUMP)))
    found = sorted(result.peaks, key=lambda peak: peak["position_mm"][0])
    assert [peak["kind"] for peak in found] == ["compact"] * 2
    assert max(map(gap, found, pair)) < 15
    # Names are as unsure as positions, so they reach across the Sylvian fissure.
    assert 0.15 < found[0]["lobe_probabilities"]["temporal-lh"] < 0.85


@BOTH
def test_a_source_behind_the_medial_wall_is_deep_and_not_on_it(localizers, field, method):
    result = localizers[method].analyze(recorded(np.outer(sized(field((8, -18, 5), MOMENT)), BUMP)))
    assert result.peaks[0]["kind_probabilities"]["deep"] > 0.4
    for half, data in zip(desikan_killiany(), (0, 1), strict=True):
        names = np.array(half.names)[half.codes[result.stc.vertices[data]]]
        on_wall = np.isin(names, ["unknown", "corpuscallosum"])
        values = (result.stc.lh_data, result.stc.rh_data)[data]
        assert on_wall.sum() > 10
        assert (~values[on_wall].any(1)).mean() > 0.5  # the atlas's wall is wider than ours


def test_the_estimate_turns_over_with_the_data_and_not_with_the_noise(localizers, field):
    signal = np.outer(sized(field((14, -88, 10), (1, 0, 0))), BUMP)
    analyze = localizers["leadnet"].analyze
    first, opposite = (analyze(recorded(sign * signal)) for sign in (1, -1))
    assert relative_error(opposite.stc.data, -first.stc.data) < 0.42
    assert np.dot(first.peaks[0]["orientation"], opposite.peaks[0]["orientation"]) < -0.95
    others = [analyze(recorded(signal, seed)).stc.data for seed in range(1, 8)]
    assert max(relative_error(other, first.stc.data) for other in others) < 0.5


@pytest.fixture(scope="module")
def rhythm(field):
    """A source of 7 Hz that sets in at 2.3 s."""
    times = np.arange(1500) / 250
    signal = np.outer(field(HAND, 30e-9 * MOMENT), np.sin(2 * np.pi * 7 * times) * (times > 2.3))
    return mne.io.RawArray(recorded(signal).data, mne.create_info(NAMES, 250, "eeg"))


def test_a_steady_source_is_one_row_with_its_onset_and_a_steady_course(rhythm):
    result = esi_jax.analyze(rhythm)
    (peak,) = result.peaks
    assert peak["onset_s"] == pytest.approx(2.3, abs=0.12)
    sizes = result.stc.data[peak["source"], 750:].reshape(3, 250).std(1)
    assert sizes.min() > 0.95 * sizes.max()


def test_band_power_depends_on_the_covariance_alone(rhythm, monkeypatch):
    localizer = esi_jax.make_localizer(rhythm)
    first = localizer.band_power(rhythm, {"theta": (5, 9)})["theta"].data
    eigh, rng = np.linalg.eigh, np.random.default_rng(0)

    def with_other_signs(matrix):
        values, vectors = eigh(matrix)
        return values, vectors * rng.choice([-1, 1], vectors.shape[-1])

    monkeypatch.setattr(np.linalg, "eigh", with_other_signs)
    assert (
        relative_error(localizer.band_power(rhythm, {"theta": (5, 9)})["theta"].data, first) < 1e-3
    )
    positions = np.vstack([1000 * part["rr"][part["vertno"]] for part in localizer.src])
    assert np.linalg.norm(positions[first.argmax()] - HAND) < 15


def test_band_power_holds_still_when_two_rhythms_swap_ranks(rhythm, field):
    localizer, times = esi_jax.make_localizer(rhythm), rhythm.times
    whitener = localizer._inverse.noise.whitener
    first, second = (field(place, MOMENT) for place in (HAND, (30, -80, 10)))
    second -= first * ((whitener @ first) @ (whitener @ second)) / ((whitener @ first) ** 2).sum()
    first, second = (30 * x / np.linalg.norm(whitener @ x) for x in (first, second))

    def power(ratio):
        data = np.outer(first, np.sin(12 * np.pi * times))
        data += ratio * np.outer(second, np.cos(12 * np.pi * times))
        raw = mne.io.RawArray(data, rhythm.info)
        return localizer.band_power(raw, {"theta": (4, 9)})["theta"].data

    assert relative_error(power(0.999), power(1.001)) < 0.02


def test_with_folds_a_tiny_change_stays_tiny(field):
    places = [HAND, (45, -25, 10), (10, -85, 5)]
    courses = [np.roll(BUMP, shift) for shift in (-4, 0, 4)]
    signal = sized(field(places[0], MOMENT)), *(sized(field(x, MOMENT[::-1])) for x in places[1:])
    evoked = recorded(0.15 * np.transpose(signal) @ courses)
    nudged = evoked.copy()
    nudged.data *= 1 + 1e-4 * np.random.default_rng(1).normal(size=evoked.data.shape)
    first, second = (
        esi_jax.analyze(x, window=WINDOW, orientation="fixed").stc.data for x in (evoked, nudged)
    )
    assert relative_error(second, first) < 0.005


def test_a_seed_changes_nothing_in_a_method_that_draws_none(field):
    evoked = recorded(np.outer(sized(field(HAND, MOMENT)), BUMP))
    first, second = (esi_jax.analyze(evoked, options=x).stc.data for x in ({}, {"seed": 3}))
    np.testing.assert_array_equal(first, second)


def test_a_spike_is_found_in_data_of_few_components(field):
    rng, points = np.random.default_rng(0), anatomy.cortex().points[::700] * 0.8
    patterns = np.array([field(point, rng.normal(size=3)) for point in points]).T
    data = patterns @ rng.normal(size=(len(points), len(TIMES)))
    data = 1e-6 * data / data.std() + np.outer(sized(field(HAND, MOMENT), 2e-5), BUMP)
    kept = np.linalg.svd(data - data.mean(0))[0][:, :6]
    evoked = mne.EvokedArray(kept @ kept.T @ data, mne.create_info(NAMES, 250, "eeg"), TIMES[0])
    assert gap(esi_jax.analyze(evoked, window=WINDOW).peaks[0], HAND) < 15


def test_eeg_of_the_wrong_size_loses_no_source_that_meg_finds(
    evoked, fixed_forward, noise_cov, true_source
):
    eeg = mne.pick_types(evoked.info, eeg=True)
    gain = fixed_forward["sol"]["data"][:, true_source]
    evoked.data[eeg] += np.outer(gain[eeg], 16e-9 * np.exp(-(((evoked.times - 0.1) / 0.03) ** 2)))
    peak = esi_jax.analyze(evoked, fixed_forward, noise_cov).peaks[0]
    assert (peak["source"], peak["kind"]) == (true_source, "compact")
    normal = apply_trans(
        np.linalg.inv(fixed_forward["mri_head_t"]["trans"]),
        fixed_forward["source_nn"][true_source],
        move=False,
    )
    assert np.dot(peak["orientation"], normal) > 0.99
