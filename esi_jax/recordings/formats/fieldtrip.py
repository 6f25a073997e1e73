"""FieldTrip's averages, trials and continuous data.

MNE's readers want the measurement's original `Info` to place sensors, which FieldTrip users
rarely have. This one takes them from the structure's own `elec` and `grad`.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.transforms import Transform, apply_trans

from esi_jax.head.geometry import fit_sphere, similarity
from esi_jax.head.layouts import look_up
from esi_jax.head.names import canonical
from esi_jax.recordings.conditions import numbered
from esi_jax.recordings.formats.arrays import as_names, structs
from esi_jax.recordings.formats.opened import CURRENT_DENSITY
from esi_jax.recordings.sensors.electrodes import METRES, Electrodes, fiducials_among, frame_named
from esi_jax.recordings.sensors.frames import to_head_from
from esi_jax.support.errors import require
from esi_jax.support.notes import Notes

Struct = Mapping[str, Any]
_MEG_TYPES = {"megplanar": "grad", "megmag": "mag", "meggrad": "mag", "megaxial": "mag"}
_CTF_NAME, _NEUROMAG_NAME = re.compile(r"M[LRZ][CFOPT]\d\d(-\d+)?"), re.compile(r"MEG ?\d{3}[123]")
_SYSTEMS = {"neuromag306": "neuromag", "ctf151": "ctf151", "ctf275": "ctf275"}


def recordings(variables: Struct) -> dict[str, Struct]:
    """The data structures in a MAT file, by variable name; those of a cell array are numbered."""
    found = dict(structs(variables))
    for name, cells in variables.items():
        if isinstance(cells, list):
            found |= {f"{name}{n}": x for n, x in enumerate(cells, 1) if isinstance(x, Mapping)}
    return {
        name: struct
        for name, struct in found.items()
        if {"label", "time"} <= set(struct) and {"avg", "trial", "individual"} & set(struct)
    }


def to_mne(path: Path, name: str, struct: Struct, notes: Notes) -> Any:
    """An `Evoked` called `name`, `Epochs` with the codes of `trialinfo`, or a `Raw`."""
    _require_potentials(path, struct)
    names = as_names(struct["label"])
    field = next(key for key in ("avg", "individual", "trial") if key in struct)
    clocks = struct["time"] if isinstance(struct["time"], list) else [struct["time"]]
    times = np.atleast_1d(clocks[0])
    require(
        all(np.shape(other) == times.shape and np.allclose(other, times) for other in clocks),
        f"{path}: the trials differ in their times; cut them alike with ft_redefinetrial",
    )
    data = np.array(struct[field], float)
    require(
        len(times) > 1 and data.shape[-2:] == (len(names), len(times)),
        f"{path}: the data are {data.shape}, but there are {len(names)} labels and {len(times)} "
        "times",
    )
    step = (times[-1] - times[0]) / (len(times) - 1)
    require(
        np.abs(np.diff(times) - step).max() < 0.6 * step,
        f"{path}: the times are not evenly spaced; save each stretch as a trial of its own",
    )
    info = _info(struct, names, round(1 / step, 6))
    if field == "individual" and data.ndim == 3:  # a grand average that has kept its people
        notes.add(f"Averaged the {len(data)} people of {name or path.name}.")
        return mne.EvokedArray(data.mean(0), info, times[0], name, len(data), verbose="error")
    if field != "trial" or (data.ndim == 2 and times[0] < 0):
        nave = int(np.nanmax(np.append(struct.get("dof", 1), 1)))
        return mne.EvokedArray(data, info, times[0], name, nave, verbose="error")
    artefacts, samples = _artefacts(struct), np.reshape(struct.get("sampleinfo", []), (-1, 2))
    if data.ndim == 2:
        raw = mne.io.RawArray(data, info, verbose="error")
        for first, last in artefacts - samples[0, 0] if len(samples) else []:
            raw.annotations.append(first * step, (last + 1 - first) * step, "BAD_artifact")
        return raw
    rejected = np.isnan(data).all(1).any(1)  # as ft_rejectvisual and ft_rejectartifact can leave
    if len(samples) == len(data):
        rejected |= ((artefacts[:, 0] <= samples[:, 1:]) & (artefacts[:, 1] >= samples[:, :1])).any(
            1
        )
    require(not rejected.all(), f"every trial of {path.name} is marked as an artefact")
    if rejected.any():
        notes.add(f"Left out {rejected.sum()} trials that are marked as artefacts.")
    return _as_epochs(struct, data, info, times[0]).drop(rejected, "marked", verbose="error")


def start(struct: Struct) -> float:
    """The time of its first sample."""
    clock = struct["time"][0] if isinstance(struct["time"], list) else struct["time"]
    return float(np.ravel(clock)[0])


def _as_epochs(struct: Struct, data: np.ndarray, info: mne.Info, tmin: float) -> mne.EpochsArray:
    table: Any = struct.get("trialinfo")
    is_known = isinstance(table, np.ndarray) and table.size
    codes = np.reshape(table, (len(data), -1))[:, 0] if is_known else np.ones(len(data))
    numbers, names = numbered([f"{code:.12g}" for code in codes])
    events = np.column_stack([np.arange(len(data)), 0 * numbers, numbers])
    return mne.EpochsArray(data, info, events, tmin, names, verbose="error")


def _artefacts(struct: Struct) -> np.ndarray:
    """The first and last sample of each span that the last step marked, and did not remove."""
    kinds = _part(_part(struct, "cfg"), "artfctdef")
    spans = [_part(kinds, name).get("artifact", []) for name in kinds]
    return np.vstack([np.zeros((0, 2)), *(np.atleast_2d(x)[:, :2] for x in spans if np.size(x))])


def _part(struct: Struct, name: str) -> Struct:
    return struct[name] if isinstance(struct.get(name), Mapping) else {}


def _steps(history: Any) -> Iterator[str]:
    """The functions that made the data, from a `cfg` and those before it."""
    for cfg in history if isinstance(history, list) else [history]:
        if isinstance(cfg, Mapping):
            yield str(_part(cfg, "version").get("name"))
            yield from _steps(cfg.get("previous"))


def _require_potentials(path: Path, struct: Struct) -> None:
    steps, units = " ".join(_steps(struct.get("cfg"))), _by_label(struct.get("elec"), "chanunit")
    is_density = "ft_scalpcurrentdensity" in steps or any("/m" in str(x) for x in units.values())
    require(not is_density, CURRENT_DENSITY.format(path.name))
    for step in ("ft_megplanar", "ft_combineplanar"):
        require(
            step not in steps, f"{path.name} has been through {step}; give the data from before"
        )
    require("topo" not in struct, f"{path.name} holds components; give the channels' data")


def electrodes(found: Sequence[Struct]) -> Electrodes | None:
    """The structures' `elec`, which they must share."""
    caps = []
    for elec in (struct.get("elec") or {} for struct in found):
        positions = _by_label(elec, "elecpos" if "elecpos" in elec else "chanpos")
        fiducials = fiducials_among(_by_label(elec.get("fid"), "pos") or positions)
        caps.append(Electrodes(positions, fiducials, frame_named(elec.get("coordsys"))))
    names = caps[0].names
    first, *others = (look_up(names, cap.positions) for cap in caps)
    require(
        all(np.allclose(first, other, equal_nan=True) for other in others),
        "the file's structures have different electrodes; save each on its own",
    )
    return caps[0] if names else None


def _info(struct: Struct, names: list[str], sfreq: float) -> mne.Info:
    grad, elec = struct.get("grad"), struct.get("elec")
    types = dict.fromkeys(names, "misc" if grad else "eeg")
    # ft_timelockgrandaverage discards `grad`, and only the names then tell MEG.
    types |= {name: "mag" for name in names if _CTF_NAME.fullmatch(name)}
    types |= {x: "mag" if x[-1] == "1" else "grad" for x in names if _NEUROMAG_NAME.fullmatch(x)}
    types |= dict.fromkeys(_by_label(elec, "label"), "eeg")
    types |= {
        name: _MEG_TYPES.get(kind, "misc") for name, kind in _by_label(grad, "chantype").items()
    }
    # `chanunit` is not applied: it is the sensor model's, and says T/cm of data that are in T/m.
    info = mne.create_info(names, sfreq, [types[name] for name in names])
    if grad and str(grad.get("type")) in _SYSTEMS:
        _set_helmet(info, grad)
    return info


def _by_label(sensors: Struct | None, field: str) -> dict[str, Any]:
    if not sensors or field not in sensors:
        return {}
    names, values = as_names(sensors["label"]), sensors[field]
    return dict(zip(names, [values] if len(names) == 1 else values, strict=False))


def _set_helmet(info: mne.Info, grad: Struct) -> None:
    """Take the coils from the vendor's layout, and the head's place from where they lie."""
    vendor = mne.channels.read_meg_canonical_info(_SYSTEMS[grad["type"]], verbose="error")
    coils = {canonical(channel["ch_name"]): channel for channel in vendor["chs"]}
    positions = _by_label(grad, "chanpos")
    channels = [
        channel
        for channel in info["chs"]
        if canonical(channel["ch_name"]) in coils
        and np.isfinite(positions.get(channel["ch_name"], np.nan)).all()
    ]
    if len(channels) < 4:
        return
    for channel in channels:
        coil = coils[canonical(channel["ch_name"])]
        channel.update(
            loc=coil["loc"].copy(), coil_type=coil["coil_type"], coord_frame=coil["coord_frame"]
        )
    device = np.array([channel["loc"][:3] for channel in channels])
    head = np.array([positions[channel["ch_name"]] for channel in channels])
    ratio = fit_sphere(device)[1] / fit_sphere(head)[1]
    head = head * min(METRES.values(), key=lambda unit: abs(np.log(unit / ratio)))
    frame = frame_named(grad.get("coordsys", grad["type"]))
    # In any other frame, such as the dewar's, the head's position counts as not measured.
    seat = (
        similarity(device, apply_trans(to_head_from(frame), head), scaled=False) if frame else None
    )
    info["dev_head_t"] = Transform("meg", "head", seat)
