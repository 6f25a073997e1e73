"""A folder is continued only by a call whose parts compute what those of its run did."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from esi_jax.head import Head
from esi_jax.runs import folder as run_folder
from esi_jax.runs.behaviour import Behaviour, Verdict, agree, compare
from esi_jax.support.errors import require
from esi_jax.support.files import read_json
from esi_jax.support.notes import announce
from esi_jax.support.provenance import made_by
from esi_jax.support.specs import Config, own_keys
from esi_jax.training.probes import Probed, head_sketches, random_numbers

HEAD_TOLERANCE = 1e-4
# The section of a config that describes each part, if one can.
_SECTIONS = {"simulator": "simulator", "network": "model", "loss": "loss", "optimizer": "optimizer"}


def record(parts: Probed) -> dict[str, Any]:
    """As a run's folder keeps it."""
    stored = {name: part and part._asdict() for name, part in parts.items()}
    return {"parts": stored, "random_numbers": random_numbers()}


def is_surely_unchanged(folder: Path, config: Config) -> bool:
    """Whether a command's config says all about its run, so that no part need be run to tell."""
    manifest = run_folder.read_manifest(folder)
    reads_more = any(
        config.get(key) for key in ("recording", "subject", "init_from", "continue_from")
    )
    now = made_by()
    same_code = all(manifest.get("made_by", now)[key] == now[key] for key in ("versions", "source"))
    return same_code and not reads_more and not own_keys(config)


def require_same_head(folder: Path, began_on: Head, head: Head, is_named: bool) -> None:
    """A head that `is_named` in a command's config may be built otherwise by a later release."""
    for name, old, new in [
        ("head", began_on.as_known(), head.as_known()),
        ("true head", began_on, head),
    ]:
        if not agree(head_sketches(old), head_sketches(new), HEAD_TOLERANCE):
            require(is_named and _is_upgraded(folder), _different(folder, name))
            announce([f"The run in {folder} keeps the head that it began with; today's differs."])
            return


def require_same_parts(folder: Path, config: Config, now: Mapping[str, Any]) -> None:
    """Refuse a part that computes something else, and warn of any that cannot be judged."""
    own = {name for name, key in _SECTIONS.items() if own_keys({key: config[key]})}
    if not (folder / run_folder.BEHAVIOUR).exists():
        starts_elsewhere = now["parts"]["init_from"]["literals"] and not config.get("init_from")
        unknown = [*sorted(own), *["init_from"] * bool(starts_elsewhere)]
        return _warn(folder, unknown, "its release did not record what its parts compute")
    then, is_upgraded = read_json(folder / run_folder.BEHAVIOUR), _is_upgraded(folder)
    device = run_folder.read_manifest(folder)["made_by"]["device"]["platform"]
    same_libraries = not is_upgraded and device == made_by()["device"]["platform"]
    draws_differ = not agree([then["random_numbers"]], [now["random_numbers"]])
    unknown = []
    for name, old in then["parts"].items():
        pair = [part and Behaviour(**part) for part in (old, now["parts"][name])]
        verdict = compare(pair[0], pair[1], same_libraries)
        # With its settings unchanged, only a library can have changed one of the package's parts.
        may_be_library = is_upgraded and name in _SECTIONS and name not in own
        may_be_library |= draws_differ and name in ("simulator", "network", "loss")
        require(verdict is not Verdict.DIFFERENT or may_be_library, _different(folder, name))
        unknown += [name] * (verdict is not Verdict.SAME)
    _warn(folder, unknown, "the code or a library has changed, or it could not be run by itself")


def _is_upgraded(folder: Path) -> bool:
    began_with = run_folder.read_manifest(folder).get("made_by", {})
    return began_with.get("versions") != made_by()["versions"]


def _different(folder: Path, part: str) -> str:
    return f"{folder} holds a different run ({part} has changed); choose another out="


def _warn(folder: Path, parts: list[str], reason: str) -> None:
    message = (
        f"Cannot tell whether the run in {folder} had this same {' and '.join(parts)}, since "
        f"{reason}. That run is kept; after a change of yours, choose another out=."
    )
    announce([message] * bool(parts))
