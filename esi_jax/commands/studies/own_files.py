"""A user's study file and config folders, put beside the package's own."""

from collections.abc import Mapping
from pathlib import Path

from esi_jax.commands import config, objects
from esi_jax.support.errors import require
from esi_jax.support.files import existing, reading
from esi_jax.support.presets import CONF, read
from esi_jax.support.specs import Config, as_list, completed, flatten

OWN = "own_study"
# The keys of a study file that define parts, and the group that each joins.
PARTS = {"models": "model", "losses": "loss", "simulators": "simulator", "optimizers": "optimizer"}


def add_folder(folder: Path) -> dict[str, Path]:
    """As `--config-dir` does. Gives the files of the studies in it, by name."""
    config.register()
    folder = existing(folder, "--config-dir")
    for path in sorted(folder.glob("*/**/*.yaml")):
        name = path.relative_to(folder).with_suffix("").as_posix()
        if (CONF / name.partition("/")[0]).is_dir():
            config.store(name, _read(path), config.is_global_file(path))
    return {path.stem: path for path in folder.glob("experiment/*.yaml")}


def add_study(path: Path, imports: list[str]) -> list[str]:
    """Make it `experiment=own_study`. Gives the modules that it needs, having imported them."""
    config.register()
    study: Config = {"title": path.stem} | _read(path)
    parts = {group: study.pop(key, None) or {} for key, group in PARTS.items()}
    for key, group in PARTS.items():
        require(
            isinstance(parts[group], Mapping)
            and all(
                isinstance(node, Mapping) and "_target_" in node for node in parts[group].values()
            ),
            f"{key} in {path.name} must be like {{mine: {{_target_: my_parts.Mine}}}}",
        )
    named = [x for key, x in flatten(parts).items() if key.endswith("_target_")]
    named += [x for x in as_list(study.get("metrics")) if "." in x]
    modules = [str(x).rpartition(".")[0] for x in named if not str(x).startswith("esi_jax.")]
    modules = [*as_list(study.pop("imports", None)), *modules]
    beside = [path.parent / f"{name.removesuffix('.py')}.py" for name in modules]
    modules = [str(file) if file.is_file() else x for x, file in zip(modules, beside, strict=True)]
    modules = list(dict.fromkeys([*imports, *modules]))
    objects.import_parts({"imports": modules})
    for group, nodes in parts.items():
        for name, node in nodes.items():
            config.store(f"{group}/{name}", completed(node))
    config.store(f"experiment/{OWN}", study)
    return modules


def _read(path: Path) -> Config:
    with reading(path):
        content = read(path)
    require(isinstance(content, dict), f"{path} must hold keys and values, as in `title: Mine`")
    return content
