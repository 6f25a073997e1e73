"""`esi-jax localize`."""

import logging
from collections.abc import Sequence
from pathlib import Path

from esi_jax.api.localizing import analyze_quietly
from esi_jax.api.result import Localization, save_as
from esi_jax.commands import objects
from esi_jax.commands.batch import run_batch
from esi_jax.errors import require
from esi_jax.head.template import Template
from esi_jax.outputs import require_output_free
from esi_jax.recordings.listing import is_several
from esi_jax.report import wording
from esi_jax.specs import Config

log = logging.getLogger(__name__)


def run(config: Config, folder: Path, overrides: Sequence[str] = ()) -> None:
    require(config["recording"], "name the file to localise: esi-jax localize recording=FILE")
    objects.import_parts(config)
    head = objects.template(config, overrides, strict=True)
    if is_several(config["recording"]) or config["conditions"] is not None:
        run_batch(config, folder, lambda job, where: _localize(job, where, head))
        return
    result = _localize(config, folder, head)
    for note in result.notes:
        log.info(note)
    for warning in result.warnings:
        log.warning("Warning: %s", warning)
    if result.peaks:
        log.info(wording.headline(result))
    log.info("See %s", folder / "report.html")


def _localize(config: Config, folder: Path, head: Template) -> Localization:
    require_output_free(folder, "localize", config)
    choices = ("method", "options", "orientation", "head_error", "atlas")
    result = analyze_quietly(
        config["recording"],
        head=head,
        **{key: config[key] for key in choices},
        **objects.inputs(config),
    )
    save_as(result, folder, config, config)
    return result
