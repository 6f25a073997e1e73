"""`esi-jax localize`."""

import logging
from collections.abc import Sequence
from pathlib import Path

from esi_jax.api.heads import inputs_of, template_of
from esi_jax.api.localizing import analyze_quietly
from esi_jax.api.result import Localization, save_as
from esi_jax.commands import objects
from esi_jax.commands.batch import run_batch
from esi_jax.commands.contrast import run_contrast
from esi_jax.head.template import Template
from esi_jax.recordings.input_files import option_files, subject_files
from esi_jax.recordings.listing import is_several
from esi_jax.report import wording
from esi_jax.runs.results import is_current, mark_inputs, require_output_free
from esi_jax.support.accelerator import require_device
from esi_jax.support.errors import InputError, require
from esi_jax.support.files import read_json
from esi_jax.support.notes import announce
from esi_jax.support.specs import Config

log = logging.getLogger(__name__)


def run(config: Config, folder: Path, overrides: Sequence[str] = ()) -> None:
    require(config["recording"], "name the file to localise: esi-jax localize recording=FILE")
    require_device()
    objects.import_parts(config)
    head = template_of(config, overrides, strict=True)
    if config["contrast"] is not None:
        return run_contrast(config, folder, head, _input_files)
    if is_several(config["recording"]) or config["conditions"] is not None:
        run_batch(config, folder, lambda job, where: _localize(job, where, head), is_done)
        return
    result = _localize(config, folder, head)
    for note in result.notes:
        log.info(note)
    announce(result.warnings)
    if result.peaks:
        log.info(wording.headline(result))
    log.info("See %s", folder / "report.html")


def is_done(config: Config, folder: Path) -> bool:
    """Whether `folder` holds this very result, whole and from the files as they now are."""
    try:
        subject = read_json(folder / "summary.json")["subject_folder"]
    except (InputError, KeyError):
        return False
    return is_current(
        folder, [*_input_files(config), *(subject_files(Path(subject)) if subject else [])]
    )


def _input_files(config: Config) -> list[Path]:
    return [*option_files(config), *objects.code_and_weights(config, [config["method"]])]


def _localize(config: Config, folder: Path, head: Template) -> Localization:
    require_output_free(folder, "localize", config)
    inputs = mark_inputs(_input_files(config))
    choices = ("method", "options", "orientation", "head_error", "atlas")
    result = analyze_quietly(
        config["recording"],
        head=head,
        **{key: config[key] for key in choices},
        **inputs_of(config),
    )
    if result.brain and result.brain.folder:  # only a forward itself says whose it is
        inputs = mark_inputs(subject_files(result.brain.folder)) | inputs
    save_as(result, folder, config, config, inputs)
    return result
