"""`esi-jax evaluate`."""

from collections.abc import Sequence
from pathlib import Path

from esi_jax.api.evaluating import evaluate
from esi_jax.api.job import Job
from esi_jax.commands import objects
from esi_jax.methods import open_methods
from esi_jax.recordings.input_files import option_files
from esi_jax.runs.results import mark_inputs
from esi_jax.support.specs import Config, flatten, instantiate

_PASSED = ("samples", "metrics", "vary", "levels", "whiten", "seed")


def run(
    config: Config, folder: Path, overrides: Sequence[str] = (), labels: Sequence[str] = ()
) -> None:
    """Trained runs bring their own head, unless `overrides` name one that they must fit.

    `labels` take the place of the methods' names.
    """
    objects.import_parts(config)
    inputs = mark_inputs(input_files(config))
    named = dict(zip(labels, config["methods"], strict=True)) if labels else config["methods"]
    methods: dict = open_methods(named, config["options"])
    own = any(o.lstrip("+").startswith(("head", *objects.inputs(config))) for o in overrides)
    is_free = not any(method.is_head_specific for method in methods.values())
    evaluate(
        methods,
        head=objects.head(config, overrides) if own or is_free else None,
        simulator=instantiate(config["simulator"]),
        out=folder,
        job=Job(config, overrides, inputs=inputs),
        **{key: config[key] for key in _PASSED},
    )


def input_files(config: Config) -> list[Path]:
    methods = config["methods"] if isinstance(config["methods"], list) else [config["methods"]]
    return [*option_files(flatten(config)), *objects.code_and_weights(config, methods)]
