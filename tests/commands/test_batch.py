"""`esi-jax localize` on several recordings."""

import logging
import os
import shutil
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest

import esi_jax
from esi_jax.api import result
from esi_jax.commands import localize
from esi_jax.recordings import listing

QUICK = ("method=mne", "window=[0.09,0.11]", "out=group")


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    monkeypatch.setattr(
        "esi_jax.report.recording.write_page", lambda folder, *_: (folder / "report.html").touch()
    )
    monkeypatch.setattr("esi_jax.report.recording._sensor_sections", lambda *_: [])


def write_averages(path, size):
    evoked = esi_jax.example_evoked()
    Path(path).parent.mkdir(exist_ok=True)
    both = {"touch/weak": size, "=strong": 2 * size}
    averages = [
        mne.EvokedArray(x * evoked.data, evoked.info, evoked.tmin, c) for c, x in both.items()
    ]
    mne.write_evokeds(path, averages, overwrite=True)


def test_a_bad_file_is_passed_over_and_the_rest_resumes(cli, monkeypatch):
    write_averages("one/task-ave.fif", 1)
    write_averages("two/task-ave.fif", 3)
    Path("bad").mkdir()
    Path("bad/task-ave.fif").write_bytes(Path("one/task-ave.fif").read_bytes()[:999])
    command = ("localize", "recording=*/task-ave.fif", "conditions=all", *QUICK)
    with pytest.raises(SystemExit, match="1 of 5 failed"):
        cli(*command)
    status = pd.read_csv("group/recordings.csv")
    assert status["status"].tolist() == ["failed", *4 * ["done"]]
    assert "bad/task-ave.fif" in status["error"][0]
    first = pd.read_csv("group/peaks.csv").query("peak == 1")
    assert first["condition"].tolist() == 2 * ["touch/weak", "'=strong"]
    np.testing.assert_allclose(first["amplitude"] / first["amplitude"].iloc[0], [1, 2, 3, 6], 1e-3)
    labels = pd.read_csv("group/labels.csv").query("recording == 'two_task'")[:68]
    alone = esi_jax.load_localization(Path("group", status["folder"][3])).label_time_courses()
    np.testing.assert_allclose(labels["mean"], alone[labels["label"]].mean(), 1e-3, 1e-16)

    done = []
    monkeypatch.setattr(localize, "save_as", lambda *a: done.append(a[1]) or result.save_as(*a))
    shutil.copy("one/task-ave.fif", "bad/task-ave.fif")
    write_averages("two/task-ave.fif", 5)
    cli(*command)
    assert {folder.parent.name for folder in done} == {"bad_task", "two_task"}
    first = pd.read_csv("group/peaks.csv").query("peak == 1")["amplitude"]
    np.testing.assert_allclose(first / first.iloc[0], [1, 2, 1, 2, 5, 10], 1e-3)
    with pytest.raises(SystemExit, match="holds different results"):
        cli(*command, "method=dspm")


def test_a_bids_root_with_events_and_a_covariance_for_each_subject(cli):
    evoked = esi_jax.example_evoked()
    data = np.hstack([size * evoked.data for size in (1, 2, 1, 2)])
    for subject in ("01", "02"):
        raw = mne.io.RawArray(data, evoked.info)
        raw.set_annotations(mne.Annotations((50 + 126 * np.arange(4)) / 250, 0, 2 * ["a", "b"]))
        where = mne_bids.BIDSPath(subject, task="touch", root="bids", datatype="eeg")
        mne_bids.write_raw_bids(raw, where, format="BrainVision", allow_preload=True)
        mne.make_ad_hoc_cov(raw.info).save(f"sub-{subject}-cov.fif")
    own = ("noise_cov={sub}-cov.fif", "epoch=[-0.2,0.28]")
    cli("localize", "recording=bids", "conditions=[b,a]", *own, *QUICK)
    first = pd.read_csv("group/peaks.csv").query("peak == 1")
    assert first["recording"].tolist() == 2 * ["sub-01_task-touch"] + 2 * ["sub-02_task-touch"]
    np.testing.assert_allclose(first["amplitude"] / first["amplitude"].iloc[1], [2, 1, 2, 1], 1e-2)
    assert "sub-02-cov.fif" in Path("group/sub-02_task-touch/a/result.json").read_text()


def test_a_wrong_option_is_not_blamed_on_the_files(cli):
    with pytest.raises(SystemExit, match="did you mean 'dspm'"):
        cli("localize", "recording=[a.fif,b.fif]", "method=dspn", "out=group")
    with pytest.raises(SystemExit, match="found no EEG or MEG recording"):
        cli("localize", "recording=*.fif", "out=group")
    assert not os.listdir()  # noqa: PTH208


def test_each_recording_counts_once_under_a_name_of_its_own(tmp_path):
    ends = ["task-x_split-01_meg.fif", "task-x_split-02_meg.fif", "task-x_meg.json"]
    meg = [f"sub-1/meg/sub-1_{end}" for end in [*ends, "acq-crosstalk_meg.fif"]]
    for name in ("a.vhdr", "a.eeg", "a.vmrk", "a.edf", *meg):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert list(listing.named_files(str(tmp_path / "a.*"))) == ["a.edf", "a.vhdr"]
    assert list(listing.named_files(str(tmp_path))) == ["sub-1_task-x_split-01"]


def first_peaks():
    return pd.read_csv("group/peaks.csv", dtype={"recording": str}).query("peak == 1")


@pytest.fixture
def computed(monkeypatch):
    """The folders that have been written since it was last cleared."""
    names = []
    monkeypatch.setattr(
        localize, "save_as", lambda *a: names.append(a[1].name) or result.save_as(*a)
    )
    return names


def test_a_result_is_judged_by_its_inputs_content_and_its_own_files(cli, computed):
    for name, size in {"a": 1, "b": 1, "older": 3}.items():
        write_averages(f"{name}-ave.fif", size)
    command = ("localize", "recording=[a-ave.fif,b-ave.fif]", "condition=0", *QUICK)
    cli(*command)
    Path("older-ave.fif").replace("a-ave.fif")
    Path("b-ave.fif").touch()
    cli(*command)
    assert computed == ["a", "b", "a"]
    np.testing.assert_allclose(np.divide(*first_peaks()["amplitude"]), 3, 1e-3)
    for name in ("estimate-lh.stc", "peaks.json", "result.json"):
        computed.clear()
        Path("group/b", name).write_text("")
        cli(*command)
        assert computed == ["b"]


def test_an_inherited_sidecar_counts_also_under_a_path_with_brackets(cli, computed):
    evoked = esi_jax.example_evoked()
    where = mne_bids.BIDSPath("01", task="touch", root="bids", datatype="eeg")
    raw = mne.io.RawArray(evoked.data, evoked.info)
    mne_bids.write_raw_bids(raw, where, format="BrainVision", allow_preload=True)
    root = Path("bids").rename("study [2]")
    inherited = next(root.rglob("*channels.tsv")).rename(root / "task-touch_channels.tsv")
    command = ("localize", f"recording={root}", *QUICK)
    cli(*command)
    cli(*command)
    inherited.write_bytes(inherited.read_bytes().replace(b"good", b"bad", 1))
    cli(*command)
    assert len(computed) == 2
    assert "Dropped, marked bad: Fp1." in esi_jax.load_localization("group/sub-01_task-touch").notes


def test_joint_tables_keep_every_member_under_its_own_name(cli, request):
    # MNE would log the name as it is, which pytest's workers cannot send.
    logging.disable(logging.WARNING)
    request.addfinalizer(lambda: logging.disable(logging.NOTSET))
    latin = os.fsdecode("café".encode("latin-1"))
    for file in ("x [1]/+06-ave.fif", "y/+06-ave.fif", f"y/{latin}-ave.fif"):
        write_averages("new-ave.fif", 1)
        Path(file).parent.mkdir(exist_ok=True)
        Path("new-ave.fif").rename(file)
    for recording in ("x [1]/*.fif", "y/*.fif", "[x [1]/+06-ave.fif]"):
        cli("localize", f"recording={recording}", "conditions=[0,1]", *QUICK)
    peaks = first_peaks()
    assert sorted(peaks["recording"].unique()) == ["'+06", "y_+06", "y_café"]
    assert peaks["condition"].tolist() == 3 * [0, 1]
    np.testing.assert_allclose(peaks["amplitude"] / peaks["amplitude"].iloc[0], 3 * [1, 2], 1e-3)

    write_averages("y/+06-ave.fif", 2)
    with pytest.warns(esi_jax.EsiWarning, match="left out of the tables"):
        cli("localize", "recording=x [1]/*.fif", "conditions=[0]", *QUICK)
    assert "y_+06" not in set(first_peaks()["recording"])
    assert pd.read_csv("group/recordings.csv")["status"].tolist().count("failed") == 2
