"""`esi-jax localize`: from a config to a folder with the estimate and its report."""

import logging
from pathlib import Path

from esi_jax.config import Config
from esi_jax.errors import require
from esi_jax.head.template import Template
from esi_jax.localization.export import export
from esi_jax.localization.localizer import Localizer
from esi_jax.methods import open_method
from esi_jax.outputs import claim_output, require_output_free
from esi_jax.recordings.options import HeadOptions, ReadOptions
from esi_jax.report.recording import recording_report

log = logging.getLogger(__name__)


def localize(config: Config, folder: Path) -> None:
    require(config["recording"], "name the file to localise: esi-jax localize recording=FILE")
    reading, own = ReadOptions.among(config), HeadOptions.among(config)
    require_output_free(folder, "localize", config)
    method = open_method(config["method"], config["options"])
    template = Template(config["head"])
    localizer = Localizer(
        config["recording"],
        config["noise_cov"],
        method,
        reading,
        template,
        own,
        config["orientation"],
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
