"""Every form of a recording must give the clean form's result."""

import gzip
import sys

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import esi_jax
from esi_jax import InputError
from tests.helpers import relative_error


@pytest.fixture
def eeg(evoked):
    return evoked.pick("eeg")


@pytest.fixture
def run(fixed_forward):
    def run(recording, forward=fixed_forward, noise_cov=None, **inputs):
        return esi_jax.analyze(recording, forward, noise_cov, "mne", **inputs)

    return run


def assert_same(result, clean, tolerance=1e-4):
    assert relative_error(result.stc.data, clean.stc.data) < tolerance
    np.testing.assert_allclose(result.stc.times, clean.stc.times, atol=1e-6)


def extra_channels(evoked):
    info = mne.create_info(
        ["VEOG", "ECG", "STI 014", "EKG1", "X9"], 250, ["eog", "ecg", "stim", "eeg", "eeg"]
    )
    extra = mne.EvokedArray(np.random.default_rng(0).normal(0, 1e-5, (5, 160)), info, evoked.tmin)
    return evoked.add_channels([extra], force_update_info=True)


def with_bipolar_channels(evoked):
    derived = mne.set_bipolar_reference(
        evoked, ["Fp1", "C3"], ["F7", "P3"], ["Fp1-F7", "X"], drop_refs=False
    )
    return derived.reorder_channels(derived.ch_names[::-1])


FORMS = {
    "reordered": lambda e: e.reorder_channels(e.ch_names[::-1]),
    "upper case": lambda e: e.rename_channels(str.upper),
    "clinical names": lambda e: e.rename_channels(lambda name: f"EEG {name}-REF"),
    "dotted names": lambda e: e.rename_channels(lambda name: name.capitalize().ljust(4, ".")),
    "old names": lambda e: e.rename_channels({"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}),
    "named reference": lambda e: e.rename_channels(lambda name: f"{name}-A1"),
    "extra channels": extra_channels,
    "average reference": lambda e: e.set_eeg_reference(),
    "reference projector": lambda e: e.set_eeg_reference(projection=True),
    "applied projector": lambda e: e.set_eeg_reference(projection=True).apply_proj(),
    "vertex reference": lambda e: e.set_eeg_reference(["Cz"]),
    "linked reference": lambda e: e.set_eeg_reference(["T7", "T8"]),
    "linked ears in the names": lambda e: e.rename_channels(lambda name: f"{name}-(A1+A2)/2"),
    "vertex in the names": lambda e: e.rename_channels(lambda name: f"EEG {name}-CPz"),
    "bipolar channels too": with_bipolar_channels,
    "epochs": lambda e: mne.EpochsArray(
        e.data + np.multiply.outer([-1, 1], e.data[::-1]), e.info, tmin=e.tmin
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_of_the_object(eeg, run, form):
    assert_same(run(FORMS[form](eeg.copy())), run(eeg))


def test_arguments_are_left_unchanged(evoked, forwards, noise_cov, run):
    evoked = extra_channels(evoked).set_eeg_reference(projection=True)
    arguments = (evoked, forwards["surface"], noise_cov)
    before = [argument.copy() for argument in arguments]
    run(*arguments, band=[None, 40], bads=["Cz"])
    assert not mne.utils.object_diff([evoked.data, evoked.info], [before[0].data, before[0].info])
    np.testing.assert_array_equal(forwards["surface"]["sol"]["data"], before[1]["sol"]["data"])
    np.testing.assert_array_equal(noise_cov.data, before[2].data)


@pytest.mark.parametrize(
    "how", ["option", "marked", "flat", "nan", "forward", "covariance", "no covariance"]
)
def test_a_bad_channel_is_dropped_and_named(evoked, fixed_forward, noise_cov, run, how):
    clean = run(evoked.copy().drop_channels(["P3"]), noise_cov=noise_cov)
    forward, noise_cov, row = fixed_forward.copy(), noise_cov.copy(), evoked.ch_names.index("P3")
    evoked.data[row] = {"flat": 0, "nan": np.nan}.get(how, 50 * evoked.data[row])
    holders = {"marked": evoked.info, "forward": forward["info"], "covariance": noise_cov}
    if how in holders:
        holders[how]["bads"] = ["P3"]
    if how == "no covariance":
        noise_cov = mne.pick_channels_cov(noise_cov, exclude=["P3"])
    result = run(evoked, forward, noise_cov, bads=["p3"] if how == "option" else None)
    assert_same(result, clean)
    assert any(note.startswith("Dropped") and "P3" in note for note in result.notes)


def test_projectors_and_lost_rank_reach_the_lead_field(evoked, fixed_forward, noise_cov, run):
    evoked.apply_baseline().set_eeg_reference(projection=True)
    projectors = mne.compute_proj_evoked(evoked.copy().crop(None, -0.1), n_grad=2, n_mag=2, n_eeg=3)
    evoked.add_proj(projectors)
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, fixed_forward, noise_cov, fixed=True, depth=None
    )
    clean = run(evoked, noise_cov=noise_cov)
    assert (
        relative_error(
            clean.stc.data, mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, "MNE").data
        )
        < 1e-3
    )
    assert_same(run(evoked.apply_proj(), noise_cov=noise_cov), clean)
    # As after ICA or Maxwell filtering: the same dimensions are gone, and nothing records it.
    bare = evoked.info.copy()
    bare["projs"].clear()
    assert_same(
        run(mne.EvokedArray(evoked.data.astype("f"), bare, evoked.tmin), noise_cov=noise_cov),
        clean,
        1e-3,
    )


def test_covariance_is_scaled_by_the_number_of_averages(evoked, fixed_forward, noise_cov):
    single, averaged = noise_cov.copy(), evoked.copy()
    single["data"], averaged.nave = 25 * single.data, 25
    statistics = [
        esi_jax.analyze(e, fixed_forward, c, "dspm")
        for e, c in ((averaged, single), (evoked, noise_cov))
    ]
    assert_same(*statistics)


@pytest.mark.parametrize(("crop", "note"), [(None, "baseline samples"), (0, "median eigenvalue")])
def test_estimated_noise_has_the_true_level(evoked, fixed_forward, crop, note):
    result = esi_jax.analyze(evoked.crop(crop), fixed_forward, None, "dspm", window=[0.19, 0.24])
    assert result.stc.data.std() == pytest.approx(1, abs=0.3)
    assert any(note in line for line in result.notes)


def test_fif_conditions_by_name_in_an_awkward_path(evoked, run, tmp_path):
    other = mne.combine_evoked([evoked], [2.0])
    evoked.comment, other.comment = "Left, ear", "other"
    path = tmp_path / "sujet é=1, bis.fif.gz"
    mne.write_evokeds(path, [other, evoked])
    assert_same(run(path, condition="left, EAR"), run(evoked))
    with pytest.raises(InputError, match="give condition= one of 'other', 'Left, ear'"):
        run(path)


@pytest.mark.parametrize(
    ("suffix", "tolerance"),
    [("fif", 1e-4), ("edf", 1e-2), ("bdf", 1e-3), ("vhdr", 1e-3), ("set", 1e-3)],
)
def test_continuous_files_are_filtered_and_cut_around_events(eeg, run, tmp_path, suffix, tolerance):
    data = np.tile(eeg.data, 25) + 2e-7 * np.random.default_rng(0).normal(size=(32, 4000))
    raw = mne.io.RawArray(data, eeg.info).set_annotations(
        mne.Annotations(0.4 + 0.64 * np.arange(1, 20), 0, "tone")
    )
    path = tmp_path / f"session.{suffix}"
    raw.save(path) if suffix == "fif" else raw.export(path)
    filtered = raw.copy().filter(2, 40)
    clean = mne.Epochs(
        filtered, mne.events_from_annotations(filtered)[0], tmin=-0.3, tmax=0.2
    ).average()
    events = "Comment/tone" if suffix == "vhdr" else "tone"
    assert_same(run(path, events=events, epoch=[-0.3, 0.2], band=[2, 40]), run(clean), tolerance)


def test_a_long_recording_in_windows_equals_it_whole(eeg, noise_cov, run):
    raw = mne.io.RawArray(np.tile(eeg.data, 7), eeg.info)
    result, clean = (run(x, noise_cov=noise_cov, baseline=False) for x in (raw, eeg))
    assert relative_error(result.stc.data, np.tile(clean.stc.data, 7)) < 1e-4
    part = run(raw, noise_cov=noise_cov, baseline=False, window=[1, 2]).stc
    assert (part.tmin, part.data.shape[1]) == (1, 251)


def write_v73(path, name, fields):
    with h5py.File(path, "w", userblock_size=512) as file:
        for key, value in fields.items():
            if key == "label":
                cells = [
                    file.create_dataset(
                        f"#refs#/{n}", data=np.array([[ord(c)] for c in text], "u2")
                    )
                    for n, text in enumerate(value)
                ]
                for cell in cells:
                    cell.attrs["MATLAB_class"] = np.bytes_("char")
                value = np.array([[cell.ref] for cell in cells], h5py.ref_dtype)
            stored = file.create_dataset(f"{name}/{key}", data=np.atleast_2d(value).T)
            stored.attrs["MATLAB_class"] = np.bytes_("cell" if key == "label" else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("form", ["v7", "v7.3", "mat", "npy", "npy transposed"])
def test_binary_matrices(eeg, run, tmp_path, form):
    path, inputs = tmp_path / f"data.{'npy' if 'npy' in form else 'mat'}", {}
    timelock = {"avg": eeg.data, "time": eeg.times, "label": np.array(eeg.ch_names, object)}
    if form == "v7":
        savemat(path, {"erp": timelock})
    elif form == "v7.3":
        write_v73(path, "erp", timelock)
    elif form == "mat":
        savemat(path, {"data": eeg.data.T * 1e3, "labels": timelock["label"], "fs": 250})
        inputs = {"tmin": -0.4, "unit": "mV"}
    else:
        np.save(path, eeg.data.T if "transposed" in form else eeg.data)
        (tmp_path / "names.txt").write_text("\n".join(eeg.ch_names), encoding="utf-16")
        inputs = {"channels": tmp_path / "names.txt", "sfreq": 250, "tmin": -0.4}
    assert_same(run(path, **inputs), run(eeg))


def csv_text(eeg, transposed=False):
    cells = np.array(
        [["time", *eeg.ch_names], *np.vstack([eeg.times, 1e6 * eeg.data]).T.round(7).astype(str)]
    )
    return "".join(",".join(row) + "\n" for row in (cells.T if transposed else cells))


SPELLINGS = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title": lambda text: ("Données, 12 mai\n\n" + text).encode("cp1252"),
    "units row": lambda text: text.replace(
        "\n", "\n" + ",".join("-" * text.split()[0].count(",")) + ",-\n", 1
    ).encode(),
    "blank rows": lambda text: text.replace("\n", "\n,,\n\n").encode(),
    "row numbers": lambda text: "".join(
        f"{number - 1 if number else ''},{line}\n" for number, line in enumerate(text.split())
    ).encode(),
    "empty column": lambda text: "".join(
        line.replace(",", ",,", 1) + "\n" for line in text.split()
    ).encode(),
    "Windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "trailing delimiter": lambda text: text.replace("\n", ",\n").encode(),
    "quoted": lambda text: (
        '"' + text.strip().replace(",", '","').replace("\n", '"\n"') + '"'
    ).encode(),
}


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_files(eeg, run, tmp_path, spelling, transposed):
    (tmp_path / "data.csv").write_bytes(SPELLINGS[spelling](csv_text(eeg, transposed)))
    assert_same(run(tmp_path / "data.csv"), run(eeg))


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("row", [0, 7])
def test_a_channel_of_nan_in_a_table_is_dropped_and_named(eeg, run, tmp_path, row, transposed):
    clean = run(eeg.copy().drop_channels(eeg.ch_names[row]))
    eeg.data[row] = np.nan
    (tmp_path / "data.csv").write_text(csv_text(eeg, transposed).replace("nan", ""))
    result = run(tmp_path / "data.csv")
    assert_same(result, clean)
    assert f"Dropped, NaN or infinite: {eeg.ch_names[row]}." in result.notes


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("header", "index"), [(True, True), (True, False), (False, True)])
def test_the_numbers_that_pandas_adds_are_no_data(eeg, run, tmp_path, header, index, transposed):
    table = pd.DataFrame(eeg.data.T if transposed else eeg.data)
    table.to_csv(tmp_path / "data.csv", header=header, index=index)
    assert_same(run(tmp_path / "data.csv", channels=eeg.ch_names, sfreq=250, tmin=-0.4), run(eeg))


def test_a_tables_own_unit_and_order_of_columns_hold(eeg, run, tmp_path):
    header = [f"{name} (mV)" for name in eeg.ch_names[::-1]] + ["time (ms)"]
    values = np.vstack([1e3 * eeg.data[::-1], 1e3 * eeg.times]).T
    np.savetxt(tmp_path / "data.csv", values, delimiter=",", header=",".join(header))
    assert_same(run(tmp_path / "data.csv"), run(eeg))


def test_what_mne_holds_is_in_volts_unless_told_otherwise(eeg, noise_cov, run):
    clean, large, same_unit = run(eeg, noise_cov=noise_cov), eeg.copy(), noise_cov.copy()
    large.data *= 3e4  # as large as a drifting amplifier's, and no reason to rescale
    assert relative_error(run(large).stc.data, 3e4 * run(eeg).stc.data) < 1e-4
    large.data, same_unit["data"] = 1e6 * eeg.data, 1e12 * noise_cov.data
    with pytest.warns(esi_jax.EsiWarning, match="give unit=uV"):
        run(large)
    for covariance in (noise_cov, same_unit):
        assert_same(run(large, noise_cov=covariance, unit="uV"), clean)


@pytest.mark.parametrize("trials", [1, 2])
def test_fieldtrip_trials(eeg, run, tmp_path, trials):
    cells, clocks = np.empty(trials, object), np.empty(trials, object)
    for trial in range(trials):
        cells[trial], clocks[trial] = (trial + 1) * eeg.data, eeg.times
    data = {"trial": cells, "time": clocks, "label": np.array(eeg.ch_names, object)}
    savemat(tmp_path / "trials.mat", {"data": data})
    clean = run(mne.combine_evoked([eeg], [(trials + 1) / 2]))
    assert_same(run(tmp_path / "trials.mat"), clean)


def test_a_missing_reader_is_named_with_its_install_line(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "antio", None)
    (tmp_path / "session.cnt").write_bytes(b"RIFF")
    with pytest.raises(InputError, match="pip install antio"):
        run(tmp_path / "session.cnt")


@pytest.mark.parametrize("suffix", ["fif", "fif.gz", "edf", "csv", "npy", "mat"])
def test_truncated_files_are_refused(eeg, run, tmp_path, suffix):
    path, raw = tmp_path / f"cut.{suffix}", mne.io.RawArray(np.tile(eeg.data, 25), eeg.info)
    writers = {
        "edf": raw.export,
        "csv": lambda p: p.write_text(csv_text(eeg)),
        "npy": lambda p: np.save(p, eeg.data),
        "mat": lambda p: savemat(p, {"data": eeg.data}),
    }
    writers.get(suffix, raw.save)(path)
    path.write_bytes(path.read_bytes()[: int(0.7 * path.stat().st_size)])
    with pytest.raises(InputError, match=r"truncated|cut short"):
        run(path)


def test_pickles_are_never_loaded(run, tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{"a": 1}], object))
    with pytest.raises(InputError, match="cannot read"):
        run(tmp_path / "objects.npy")
    with (
        gzip.open(tmp_path / "other.pkl.gz", "wb"),
        pytest.raises(InputError, match="no known format"),
    ):
        run(tmp_path / "other.pkl.gz")


def test_unusable_input_is_refused_with_the_cause(evoked, run, tmp_path):
    eeg = evoked.copy().pick("eeg")
    np.save(tmp_path / "mV.npy", 2e4 * eeg.data)
    chain = dict(zip(eeg.ch_names, np.roll(eeg.ch_names, 1), strict=True))
    stretched = evoked.copy()
    for channel in stretched.info["chs"][:102]:
        channel["loc"][:3] *= 1.2
    cases = {
        "bipolar": lambda: run(eeg.copy().rename_channels(lambda name: f"{name}-{chain[name]}")),
        "for other sensors": lambda: run(eeg.copy().rename_channels(lambda name: f"X{name}")),
        "another MEG system": lambda: run(stretched),
        "name the same sensor": lambda: run(eeg.copy().rename_channels({"Cz": "T3"})),
        "times are in seconds": lambda: run(eeg, window=[80, 110]),
        "could be in V, mV or µV": lambda: run(
            tmp_path / "mV.npy", channels=eeg.ch_names, sfreq=250
        ),
        f"160 samples needs {4 * eeg.data.nbytes / 1e9:.3g} GB": lambda: run(eeg, max_gb=1e-4),
        "did you mean 'window'": lambda: run(eeg, windw=[0, 1]),
        "are complex": lambda: run(eeg.copy().apply_hilbert()),
        "got ndarray": lambda: run(eeg.data),
    }
    for message, case in cases.items():
        with pytest.raises(InputError, match=message):
            case()
