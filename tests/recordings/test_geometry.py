"""Positions that are swapped, stray, of another size or frame, or in another program's layout."""

import mne
import numpy as np
import pytest
from scipy.io import savemat

from esi_jax import InputError
from esi_jax.head.layouts import locations
from esi_jax.head.placement import place_on_template
from esi_jax.recordings.options import ReadOptions
from esi_jax.recordings.prepare import read_recording
from esi_jax.recordings.sensors.electrodes import read_electrodes
from esi_jax.support.files import reading
from esi_jax.support.notes import Notes
from tests.recordings import writers

HELD = mne.channels.transform_to_head(
    mne.channels.make_standard_montage("GSN-HydroCel-65_1.0")
).get_positions()
POINTS = np.array(list(HELD["ch_pos"].values())) + np.random.default_rng(0).normal(0, 1e-3, (65, 3))
NAMES = [f"own{number}x" for number in range(65)]
NASION, LPA, RPA = (HELD[name] for name in ("nasion", "lpa", "rpa"))
NOISE = np.random.default_rng(0).normal(0, 1e-5, (65, 50))


def placed(source=None, **options):
    """On the template in mm, with the warnings."""
    source, notes = source or mne.EvokedArray(NOISE, mne.create_info(NAMES, 100, "eeg")), Notes()
    recording = read_recording(source, ReadOptions.among(options), notes)
    placement = place_on_template(*recording.sensors(notes), notes)
    points = placement.shape.undo(1000 * locations(placement.sensors))
    return dict(zip(placement.sensors.ch_names, points, strict=True)), " ".join(notes.warnings)


def cap(points=POINTS, fiducials=(NASION, LPA, RPA), frame="unknown"):
    return mne.channels.make_dig_montage(
        dict(zip(NAMES, points, strict=True)), *fiducials, coord_frame=frame
    )


@pytest.fixture(scope="module")
def assert_right():
    clean, warnings = placed(electrodes=cap())
    assert not warnings

    def check(found, within_mm=0.1):
        assert max(np.linalg.norm(found[name] - clean[name]) for name in found) < within_mm

    return check


@pytest.mark.parametrize("through_mne", [False, True])
def test_swapped_ears_are_put_right_and_named(assert_right, through_mne):
    swapped, info = cap(fiducials=(NASION, RPA, LPA)), mne.create_info(NAMES, 100, "eeg")
    evoked = mne.EvokedArray(NOISE, info).set_montage(swapped)
    found, warnings = placed(evoked) if through_mne else placed(electrodes=swapped)
    assert_right(found)
    assert "LPA and RPA to be swapped" in warnings


def test_a_cap_or_a_helmet_below_the_ears_is_refused(evoked):
    with pytest.raises(InputError, match="cap lies below the ears"):
        placed(electrodes=cap(POINTS * [-1, 1, -1], [None] * 3), electrode_frame="head")
    evoked.pick("mag").info["dev_head_t"]["trans"][[0, 2]] *= -1
    with pytest.raises(InputError, match="helmet lies below the ears"):
        placed(evoked)


def test_a_stray_point_moves_nothing_else(assert_right):
    points = POINTS.copy()
    points[7, 0] += 0.5
    found, warnings = placed(electrodes=cap(points))
    assert_right(found, 1)
    assert warnings.startswith("own7x lie far from the head") and len(found) == 64
    assert not placed(electrodes=cap(points), bads=["own7x"])[1]
    found, warnings = placed(electrodes=cap(fiducials=(NASION + 0.3, LPA, RPA), frame="head"))
    assert_right(found, 10)
    assert "A fiducial lies far" in warnings


@pytest.mark.parametrize("size", [0.45, 0.64, 1.4])
def test_a_size_that_is_no_adults_is_named(size):
    _, warnings = placed(electrodes=cap(size * POINTS, size * np.array([NASION, LPA, RPA])))
    assert "of an adult's size" in warnings


def to_ctf(points):
    return np.array(points)[..., [1, 0, 2]] * [1, -1, 1]


@pytest.mark.parametrize("left_behind", [False, True])
def test_eeglabs_fiducials_follow_its_electrodes(assert_right, tmp_path, left_behind):
    marks = 1000 * np.array([NASION, LPA, RPA])
    marks = zip(["Nz", "LPA", "RPA"], *(marks if left_behind else to_ctf(marks)).T, strict=True)
    fields = ("labels", "X", "Y", "Z")
    rows = {
        "chanlocs": writers.structs(
            list(zip(NAMES, *1000 * to_ctf(POINTS).T, strict=True)), *fields
        )
    }
    rows["chaninfo"] = {"nodatchans": writers.structs(list(marks), *fields)}
    path = writers.eeglab_file(tmp_path / "x.set", 1e6 * NOISE, nbchan=65, **rows)
    found, warnings = placed(path, baseline=False)
    assert_right(found, 10 if left_behind else 0.1)
    assert ("went by the frame" in warnings) if left_behind else not warnings
    assert not placed(path, baseline=False, electrode_frame="eeglab")[1]


def text(points, template):
    return "".join(
        template.format(n, name, *at) + "\n" for n, (name, at) in enumerate(points.items(), 1)
    )


def test_digitisers_files_give_the_same_cap(assert_right, tmp_path):
    own, marks = (
        dict(zip(NAMES, POINTS, strict=True)),
        {"Nasion": NASION, "Left": LPA, "Right": RPA},
    )
    own_ctf, marks_ctf = ({k: to_ctf(x) for k, x in points.items()} for points in (own, marks))
    kinds = dict(zip(["a 78", "b 76", "c 82"], marks.values(), strict=True))
    files = {
        "four.dat": text(marks | own, "{1} {2} {3} {4}"),
        "five.DAT": text(kinds, "{1} {2} {3} {4}") + text(own, "{1} 69 {2} {3} {4}") + "c 67 0 0 0",
        "polhemus.elp": "3 2\n//Probe\n%N Name\n0 65\n"
        + text(marks_ctf, "%F {2} {3} {4}")
        + text(own_ctf, "%S 400\n%N {1}\n{2} {3} {4}"),
        "brainstorm.pos": "65\n"
        + text(own_ctf, "{0} {1} {2} {3} {4}")
        + "66 0 0 0.1\n"
        + 2 * text(marks_ctf, "{1} {2} {3} {4}"),
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    channels = [(name, at[:, None]) for name, at in (marks_ctf | own_ctf).items()] + [("ECG", [])]
    savemat(tmp_path / "channel.mat", {"Channel": writers.structs(channels, "Name", "Loc")})
    for name in [*files, "channel.mat"]:
        found, warnings = placed(electrodes=tmp_path / name)
        assert_right(found)
        assert not warnings


@pytest.mark.parametrize("row", ["EEG {} {} {}", "{} {} {}", "EOG {} {} {} 85"])
def test_besas_angles_are_read_as_mne_reads_them(tmp_path, row):
    angles = [("C3", -45, 0), ("Fp2", 92, 72), ("O1", -92, 72), ("Cz", 0, 0)]
    (tmp_path / "mne.elp").write_text("".join("EEG {} {} {} 85\n".format(*x) for x in angles))
    (tmp_path / "own.elp").write_text("4\n" + "\n".join(row.format(*x) for x in angles))
    expected = mne.channels.read_custom_montage(tmp_path / "mne.elp").get_positions()["ch_pos"]
    for name, position in read_electrodes(tmp_path / "own.elp").positions.items():
        np.testing.assert_allclose(position, expected[name], atol=1e-9)


def test_a_readers_own_slip_is_not_blamed_on_the_file():
    for slip in (lambda: None["x"], lambda: np.zeros(3).reshape(2, 2)):
        with pytest.raises(InputError, match=r"its reader does not know$"), reading("x.set"):
            slip()


def test_fiducials_from_another_origin_give_way_to_known_names():
    evoked = mne.EvokedArray(NOISE, mne.create_info(list(HELD["ch_pos"]), 100, "eeg"))
    positions = dict(zip(evoked.ch_names, POINTS, strict=True))
    (clean, none), (found, warnings) = (
        placed(evoked, electrodes=mne.channels.make_dig_montage(positions, *marks))
        for marks in np.array([NASION, LPA, RPA]) + np.array([[[0, 0, 0]], [[0, 0, 0.045]]])
    )
    assert max(np.linalg.norm(found[name] - clean[name]) for name in found) < 12
    assert "may be in another frame" in warnings and not none
