"""The Python interface to `localize`."""

import logging
import os
import warnings
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from esi_jax.config import choices, require_known
from esi_jax.errors import require_choice
from esi_jax.localization.estimate import estimate
from esi_jax.localization.result import Localization
from esi_jax.methods import open_method
from esi_jax.recordings.inputs import Inputs

# MNE's logger, so that notes appear or not as the user has set for the rest of an analysis.
log = logging.getLogger("mne")


def localize(
    inst: Any,
    forward: Any = None,
    noise_cov: Any = None,
    method: str | os.PathLike[str] = "leadnet",
    **settings: Any,
) -> Any:
    """Estimate the sources of a recording, leaving every argument unchanged.

    Args:
        inst: An MNE `Evoked`, `Epochs` (which are averaged) or `Raw`, or a file.
        forward: An MNE `Forward`, or a file. With `None` the sensors are placed on the fsaverage
            template, and the estimate is on one vertex for each of 1,024 parcels.
        noise_cov: An MNE `Covariance` of single trials, or a file. With `None` the noise comes
            from the pre-stimulus baseline or, if there is none, from the data's eigenvalues.
        method: `leadnet`, a solver's name, or the folder of a trained run.
        **settings: Those of `analyze`.

    Returns:
        MNE's source estimate on the recording's time axis, in A·m unless the method gives a
        statistic (`dspm`, `sloreta`, `lcmv`).

    Raises:
        InputError: When an argument cannot be used. The message says why, and what would do.
    """
    result = analyze(inst, forward, noise_cov, method, **settings)
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    return result.stc


def analyze(
    inst: Any,
    forward: Any = None,
    noise_cov: Any = None,
    method: str | os.PathLike[str] = "leadnet",
    *,
    options: Mapping[str, Any] | None = None,
    head: str = "template_eeg",
    head_options: Mapping[str, Any] | None = None,
    **inputs: Any,
) -> Localization:
    """As `localize`, but return the estimate with its peaks, confidence and notes.

    Args:
        options: The method's own, such as `{"snr": 5}`.
        head: The template's source space: `template_eeg` for the cortex or `template_volume`.
            The sensors are always the recording's.
        head_options: Changes to that head, such as `{"n_sources": 4096}`.
        **inputs: The input options of the command, such as `window=[0.08, 0.11]` or `bads=`.
    """
    require_known(inputs, [field.name for field in fields(Inputs)][1:], "localize")
    templates = choices("head")
    require_choice("head", head, templates)
    template = templates[head]
    require_known(head_options or {}, list(template)[1:], head)
    given = Inputs(recording=inst, forward=forward, noise_cov=noise_cov, **inputs)
    result, _ = estimate(given, template | dict(head_options or {}), open_method(method, options))
    for note in result.notes:
        log.info(note)
    return result
