"""A CTF folder, written here byte by byte since MNE only reads them."""

import shutil
import struct

import mne
import numpy as np
import pytest

import esi_jax
from esi_jax.head import anatomy
from esi_jax.head.layouts import helmet_info
from esi_jax.support.outputs import read_csv
from tests.helpers import relative_error

SFREQ, TRIAL, TRIALS, TESLA = 200, 200, 12, 1e-17
FUSIFORM = np.array([40, -55, -18])
TO_CTF = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])  # its x points to the nose, its y to the left
FIDUCIALS_CM = {"nasion": (11.5, 0, 0), "left ear": (0, 8, 0), "right ear": (0, -8.5, 0)}
REFERENCES = {"BG1-2908": (0, 0.03, 0.22), "BG2-2908": (0.04, -0.02, 0.21)}
ANALYSIS = {"window": [0.15, 0.19], "picks": "meg", "method": "sloreta"}


def channel_record(kind, unit, position=(0, 0, 0), normal=(0, 0, 0), grade=0):
    # A negative gain leaves the normal as it is.
    start = struct.pack(">hhi4dhhi", kind, 0, 0, -1, -1 / unit, 1, 0, 1, grade, 0)
    coil = struct.pack(">8d", *(100 * TO_CTF @ position), 0, *(TO_CTF @ normal), 0)
    return start + coil.ljust(16 * 80, b"\0")


def write_ds(folder, counts=None, before=0):
    """A third of a 151-sensor helmet at compensation grade 3, with references and a trigger."""
    helmet = helmet_info("ctf151")
    turn, shift = helmet["dev_head_t"]["trans"][:3, :3], helmet["dev_head_t"]["trans"][:3, 3]
    sensors = {
        f"{channel['ch_name'][:5]}-2908": channel_record(
            5, TESLA, turn @ channel["loc"][:3] + shift, turn @ channel["loc"][9:], 3
        )
        for channel in helmet["chs"][::3]
    }
    references = {name: channel_record(0, TESLA, at, (0, 0, 1)) for name, at in REFERENCES.items()}
    channels = {"UPPT001": channel_record(11, 1)} | references | sensors
    header = bytearray(b"MEG41RS".ljust(1846, b"\0"))
    struct.pack_into(
        ">ih2x2dh2xi", header, 1288, TRIAL, len(channels), SFREQ, TRIALS, TRIALS, before
    )
    header += b"".join(name.encode().ljust(32, b"\0") for name in channels)
    header += b"".join(channels.values()) + struct.pack(">h", len(sensors))
    labels = b"".join(name.encode().ljust(31, b"\0") for name in references)
    for name, row in zip(sensors, np.random.default_rng(0).normal(size=(99, 2)), strict=False):
        weights = (*row, *[0] * 48)
        header += struct.pack(">32s4s4xh1550s50d", name.encode(), b"G3BR", 2, labels, *weights)
    counts = np.zeros((len(channels), TRIALS * TRIAL)) if counts is None else counts
    trials = counts.reshape(len(channels), TRIALS, TRIAL).swapaxes(0, 1).round().astype(">i4")
    coils = "".join(
        f"measured {name} coil position relative to {frame} (cm):\n x = {x}\n y = {y}\n z = {z}\n"
        for frame in ("dewar", "head")
        for name, (x, y, z) in FIDUCIALS_CM.items()
    )
    folder.mkdir(parents=True, exist_ok=True)
    files = {".res4": header, ".meg4": b"MEG41CP\0" + trials.tobytes(), ".hc": coils.encode()}
    for suffix, content in files.items():
        (folder / folder.name).with_suffix(suffix).write_bytes(content)


@pytest.fixture(scope="module")
def datasets(tmp_path_factory):
    return tmp_path_factory.mktemp("mne_data")


@pytest.fixture(scope="module")
def faces(datasets):
    """Where MNE keeps the SPM data: a fusiform dipole 170 ms after trigger 1, and none after 2."""
    folder = datasets / "MNE-spm-face/MEG/spm/SPM_CTF_MEG_example_faces1_3D.ds"
    write_ds(folder)
    info = mne.io.read_raw_ctf(folder).info
    assert info.compensation_grade == 3
    cortex = anatomy.cortex()
    vertex = np.linalg.norm(cortex.points - FUSIFORM, axis=1).argmin()
    dipole = {"rr": cortex.points[[vertex]] / 1000, "nn": np.array([[0.0, 0, 1]])}
    field = mne.make_forward_solution(
        info,
        anatomy.FSAVERAGE / "fsaverage-trans.fif",
        mne.setup_volume_source_space(pos=dipole),
        anatomy.conductor(None),
    )["sol"]["data"][:, 2]
    triggers = np.zeros((TRIALS, TRIAL))
    triggers[:, 60:63] = 1 + np.arange(TRIALS)[:, None] % 2
    course = 1e-7 * np.exp(-((((np.arange(TRIAL) - 60) / SFREQ - 0.17) / 0.02) ** 2))
    data = np.random.default_rng(1).normal(0, 2e-14, (len(field) + 2, TRIALS * TRIAL))
    data[2:] += np.outer(field, np.outer(triggers[:, 60] == 1, course))
    write_ds(folder, np.vstack([triggers.ravel(), data / TESLA]))
    return folder


def test_a_ctf_folder_equals_its_average_by_mne(faces):
    raw = mne.io.read_raw_ctf(faces, clean_names=True)
    evoked = mne.Epochs(raw, mne.find_events(raw), 1, -0.2, 0.5).average()
    clean = esi_jax.localize(evoked, **ANALYSIS)
    result = esi_jax.analyze(faces, events=1, **ANALYSIS)
    assert relative_error(result.stc.data, clean.data) < 1e-3
    assert "Averaged 6 epochs of '1'." in result.notes


def test_a_folder_of_trials_is_averaged_around_its_trigger_without_the_bad_ones(faces, tmp_path):
    raw, folder = mne.io.read_raw_ctf(faces), tmp_path / "trials.ds"
    counts = raw.get_data() / np.array([1, *[TESLA] * (len(raw.ch_names) - 1)])[:, None]
    write_ds(folder, counts, before=60)
    odd = "\n".join(f"  +{trial}" for trial in range(1, TRIALS, 2))
    (folder / "ClassFile.cls").write_text(f"CLASSGROUPID:\n3\nNAME:\nBAD\nTRIAL NUMBER\n{odd}\n")
    clean = esi_jax.localize(mne.Epochs(raw, mne.find_events(raw), 1, -0.3, 0.695), **ANALYSIS)
    for source in (folder, mne.io.read_raw_ctf(folder)):
        assert relative_error(esi_jax.localize(source, **ANALYSIS).data, clean.data) < 1e-3
    with pytest.raises(esi_jax.InputError, match="crosses a break between trials"):
        esi_jax.localize(folder, events=1, epoch=[-0.2, 0.8], **ANALYSIS)


def test_a_ctf_folder_cut_short_is_refused(faces, tmp_path):
    (samples,) = shutil.copytree(faces, tmp_path / faces.name).glob("*.meg4")
    samples.write_bytes(samples.read_bytes()[:-1000])
    with pytest.raises(esi_jax.InputError, match="truncated"):
        esi_jax.localize(samples.parent, events=1, **ANALYSIS)


def test_the_face_study_finds_its_recording_through_mne(
    cli, tmp_path, datasets, faces, monkeypatch
):
    monkeypatch.setenv("HOME", str(tmp_path))
    for key in ("MNE_DATASETS_SAMPLE_PATH", "MNE_DATASETS_SPM_FACE_PATH"):
        monkeypatch.setenv(key, str(datasets))
    cli("experiment", "recordings", "only=[sloreta]", "out=x")
    (row,) = read_csv(tmp_path / "x" / "results.csv")
    assert row["recording"] == "face"
    assert float(row["x"]) > 0
    assert float(row["mm_from_expected"]) < 25
    assert mne.get_config(use_env=False) == {}, "the study changed the user's MNE settings"
