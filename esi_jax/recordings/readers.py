"""Open a recording, whatever its format."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne

from esi_jax.errors import InputError, require, some, suggestion
from esi_jax.files import existing, reading
from esi_jax.recordings import fieldtrip
from esi_jax.recordings.arrays import MATRIX_SUFFIXES, read_variables
from esi_jax.recordings.inputs import Inputs
from esi_jax.recordings.matrices import read_plain

RAW_SUFFIXES = (".edf", ".bdf", ".vhdr", ".set", ".ds")
# MNE only warns about these, and reads what is left.
_CUT_SHORT = re.compile(r"does not match the file size|Invalid tag|likely truncated", re.IGNORECASE)

Instance = Any  # mne.Evoked, mne.Epochs or mne.io.Raw


def open_recording(inputs: Inputs) -> Instance:
    """The MNE object itself, or the one in the file. Continuous data stay on disk for now."""
    if not isinstance(inputs.recording, str | os.PathLike):
        require(
            isinstance(inputs.recording, mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw),
            "expected an MNE Evoked, Epochs or Raw, or a file; got "
            f"{type(inputs.recording).__name__}",
        )
        return inputs.recording
    path = existing(inputs.recording, "recording")
    with (
        reading(path),
        warnings.catch_warnings(record=True) as caught,
        mne.use_log_level("warning"),
    ):
        warnings.simplefilter("always")
        instance = _read(path, inputs)
        for warning in caught:
            if _CUT_SHORT.search(str(warning.message)):
                raise EOFError(str(warning.message).split(". ")[0])
    return instance


def choose_condition(names: Sequence[str], wanted: str | int | None, holder: str) -> int:
    """The index of the condition with this name, in any case, or at this position."""
    listing = some([repr(name) for name in names], 12)
    if wanted is None:
        require(
            len(names) == 1, f"{holder} holds several conditions; give condition= one of {listing}"
        )
        return 0
    for fold in (str, str.casefold):
        if fold(str(wanted)) in (folded := [fold(name) for name in names]):
            return folded.index(fold(str(wanted)))
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return wanted
    hint = suggestion(str(wanted), names) or f"; it has {listing}"
    raise InputError(f"{holder} has no condition {wanted!r}{hint}")


def _read(path: Path, inputs: Inputs) -> Instance:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".fif":
        return _read_fif(path, inputs)
    if suffix in RAW_SUFFIXES:
        try:
            return mne.io.read_raw(path)
        except TypeError:
            if suffix != ".set":
                raise
            return mne.read_epochs_eeglab(path)  # the same suffix serves epochs
    formats = ", ".join((".fif", ".fif.gz", *RAW_SUFFIXES, *MATRIX_SUFFIXES))
    require(suffix in MATRIX_SUFFIXES, f"{path.name} is in no known format; these are: {formats}")
    inputs.require_memory(4 * path.stat().st_size, path.name, "split the file")
    variables = read_variables(path) if suffix == ".mat" else None
    if variables and (found := fieldtrip.timelocks(variables)):
        index = choose_condition(list(found), inputs.condition, path.name)
        return fieldtrip.to_evoked(path, list(found.values())[index])
    require(
        not any(isinstance(x, dict) and "trial" in x for x in (variables or {}).values()),
        f"{path.name} holds FieldTrip trials; average them with ft_timelockanalysis first",
    )
    return read_plain(path, inputs, variables)


def _read_fif(path: Path, inputs: Inputs) -> Instance:
    """Users' names need not end as MNE's do, so each kind is tried in turn."""
    mne.io.read_info(path)
    try:
        return mne.io.read_raw_fif(path, allow_maxshield="yes")
    except ValueError:
        pass
    try:
        return mne.read_epochs(path, proj=False, preload=False)
    except ValueError:
        pass
    averages = [e for e in mne.read_evokeds(path, proj=False) if e.kind == "average"]
    require(averages, f"{path.name} holds no raw data, epochs or averages")
    return averages[choose_condition([e.comment for e in averages], inputs.condition, path.name)]
