"""Every option changes the estimate or is refused, for every kind of recording and of head."""

import inspect

import mne
import numpy as np
import pytest
from scipy.io import savemat

import esi_jax
from esi_jax import InputError
from esi_jax.head import anatomy
from esi_jax.head.space import cortex_parcels

AVERAGES = {"evoked", "fif", "fieldtrip"}
KINDS = [*sorted(AVERAGES), "epochs", "raw", "matrix"]
EVERY = set(KINDS)
# A value for each option, and the kinds of recording on which it acts. The rest must refuse it.
READING = {
    "window": ([0.05, 0.4], EVERY),
    "condition": ("b", {"fif", "fieldtrip", "epochs"}),
    "events": ("b", {"raw"}),
    "epoch": ([-0.1, 0.2], set()),
    "band": ([None, 30], EVERY),
    "baseline": ([0.15, None], EVERY),
    "bads": (["Cz"], EVERY),
    "picks": ("meg", set()),
    "unit": ("mV", EVERY),
    "channels": (mne.channels.make_standard_montage("biosemi32").ch_names[::-1], {"matrix"}),
    "sfreq": (500, {"matrix"}),
    "tmin": (-0.2, {"matrix"}),
    "max_gb": (1e-6, set()),
}
# Likewise, for the kinds of head.
HEADS = ["volume", "regions", "forward", "matrix", "subject"]
MODELLING = {
    "electrodes": {"volume", "regions"},
    "electrode_frame": set(),
    "head": set(),
    "head_options": {"volume", "regions"},
    "orientation": {"volume", "forward", "matrix", "regions"},
    "source_positions": {"matrix"},
    "forward_channels": {"matrix"},
    "regions": {"regions"},
    "trans": set(),
    "bem": set(),
    "head_error": set(),
    "noise_cov": {"volume", "regions", "forward", "matrix"},
    "options": {"volume", "regions", "forward", "matrix"},
}


def outcome(base, **change):

    try:
        return esi_jax.localize(**base | change)
    except InputError:
        return "refused"


def verdict(changed, plain):
    if isinstance(changed, str):
        return changed
    same = changed.data.shape == plain.data.shape and np.array_equal(changed.times, plain.times)
    return "ignored" if same and np.allclose(changed.data, plain.data, 1e-4, 0) else "acts"


def test_the_grid_has_every_option():
    others = {"inst", "forward", "subject", "method"}
    others |= {"atlas", "subjects_dir"}  # they change names, not values; see test_anatomy.py
    assert {*READING, *MODELLING, *others} == set(inspect.signature(esi_jax.analyze).parameters)


@pytest.mark.parametrize("kind", KINDS)
def test_options_on_each_kind_of_recording(evoked, fixed_forward, tmp_path, kind):
    a, b = evoked.pick("eeg"), mne.combine_evoked([evoked], [2.0])
    a.comment, b.comment = "a", "b"
    mne.write_evokeds(tmp_path / "x-ave.fif", [a, b])
    labels = np.array(a.ch_names, object)
    structs = {e.comment: {"avg": e.data, "time": e.times, "label": labels} for e in (a, b)}
    savemat(tmp_path / "x.mat", structs)
    np.save(tmp_path / "x.npy", a.data)
    raw = mne.io.RawArray(np.tile(a.data, 2), a.info).set_annotations(mne.Annotations(0.4, 0, "b"))
    epochs = mne.EpochsArray(
        [a.data, b.data], a.info, [[0, 0, 1], [1, 0, 2]], -0.4, {"a": 1, "b": 2}
    )
    base = {"forward": fixed_forward, "method": "mne"} | {
        "evoked": {"inst": a},
        "fif": {"inst": tmp_path / "x-ave.fif", "condition": "a"},
        "fieldtrip": {"inst": tmp_path / "x.mat", "condition": "a"},
        "epochs": {"inst": epochs, "condition": "a"},
        "raw": {"inst": raw},
        "matrix": {"inst": tmp_path / "x.npy", "channels": a.ch_names, "sfreq": 250},
    }[kind]
    plain = outcome(base)
    found = {name: verdict(outcome(base, **{name: x}), plain) for name, (x, _) in READING.items()}
    assert found == {name: "acts" if kind in on else "refused" for name, (_, on) in READING.items()}


@pytest.mark.parametrize("kind", HEADS)
def test_options_on_each_kind_of_head(evoked, forwards, noise_cov, subject, tmp_path, kind):
    evoked.pick("eeg")
    forward, trans = forwards["volume"], anatomy.FSAVERAGE / "fsaverage-trans.fif"
    arrays = {
        "gain": forward["sol"]["data"][102:],
        "at": forward["source_rr"],
        "elsewhere": forward["source_rr"][::-1],
        "few": cortex_parcels(40).parcels,
        "more": cortex_parcels(100).parcels,
    }
    files = {name: tmp_path / f"{name}.npy" for name in arrays}
    for name, values in arrays.items():
        np.save(files[name], values)
    base = {"inst": evoked, "method": "wmne"} | {
        "volume": {"head": "template_volume", "head_options": {"spacing_mm": 25}},
        "regions": {"regions": files["few"]},
        "forward": {"forward": forward},
        "matrix": {
            "forward": files["gain"],
            "source_positions": files["at"],
            "orientation": "fixed",
        },
        "subject": {"subject": subject, "trans": trans},
    }[kind]
    cap = evoked.get_montage().get_positions()["ch_pos"]
    values = {
        "electrodes": mne.channels.make_dig_montage({n: p * [0.9, 1, 1] for n, p in cap.items()}),
        "electrode_frame": "ctf",
        "head": "template_eeg" if kind == "volume" else "template_volume",
        "head_options": base.get("head_options", {}) | {"skull_conductivity": 0.1},
        "orientation": "free" if kind in ("matrix", "regions") else "fixed",
        "source_positions": files["elsewhere"],
        "forward_channels": evoked.ch_names[::-1],
        "regions": files["more"],
        "trans": trans,
        "bem": trans,
        "head_error": "names",
        "noise_cov": noise_cov,
        "options": {"depth": 0.3},
    }
    expected = {name: "acts" if kind in on else "refused" for name, on in MODELLING.items()}
    if kind == "subject":  # its forward is slow, so only what must be refused is tried
        refused = ["electrode_frame", "head", "source_positions", "regions"]
        assert {outcome(base, **{name: values[name]}) for name in refused} == {"refused"}
        return
    if kind == "matrix":  # they give the order of its rows, which is the recording's here
        values["electrodes"] = mne.channels.make_dig_montage(dict(reversed(cap.items())))
        expected["electrodes"] = "acts"
    plain = outcome(base)
    assert {n: verdict(outcome(base, **{n: x}), plain) for n, x in values.items()} == expected
