"""`esi-jax localize`."""

import logging
from collections.abc import Sequence
from pathlib import Path

from esi_jax.api.localizing import make_localizer
from esi_jax.commands import objects
from esi_jax.errors import require
from esi_jax.localization.export import export
from esi_jax.outputs import claim_output, require_output_free
from esi_jax.report.recording import recording_report
from esi_jax.specs import Config

log = logging.getLogger(__name__)


def run(config: Config, folder: Path, overrides: Sequence[str] = ()) -> None:
    require(config["recording"], "name the file to localise: esi-jax localize recording=FILE")
    require_output_free(folder, "localize", config)
    objects.import_parts(config)
    localizer = make_localizer(
        config["recording"],
        head=objects.template(config, overrides, strict=True),
        **{key: config[key] for key in ("method", "options", "orientation", "head_error")},
        **objects.inputs(config),
    )
    result = localizer.analyze_first()
    claim_output(folder, "localize", config)
    export(folder, result, localizer.model.space)
    recording_report(folder, config, result, localizer.first, localizer.model)
    for note in result.notes:
        log.info(note)
    for warning in result.warnings:
        log.warning("Warning: %s", warning)
    for peak in result.peaks[:1]:
        log.info("Strongest peak at %s mm, %.4g s.", peak["position_mm"], peak["time_s"])
    log.info("See %s", folder / "report.html")
