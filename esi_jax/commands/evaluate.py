"""`esi-jax evaluate`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from esi_jax.api.evaluating import evaluate
from esi_jax.api.heads import make_head
from esi_jax.api.job import Job
from esi_jax.commands import objects
from esi_jax.head import Head
from esi_jax.methods import Method, open_methods
from esi_jax.recordings.input_files import option_files
from esi_jax.runs.results import mark_inputs
from esi_jax.support.specs import Config, flatten, instantiate

_POPULATION = ("head.true_heads", "head.true_seed")
_PASSED = ("samples", "metrics", "vary", "levels", "whiten", "seed")


def run(
    config: Config, folder: Path, overrides: Sequence[str] = (), labels: Sequence[str] = ()
) -> None:
    """`labels` take the place of the methods' names."""
    objects.import_parts(config)
    inputs = mark_inputs(input_files(config))
    named = dict(zip(labels, config["methods"], strict=True)) if labels else config["methods"]
    methods: dict = open_methods(named, config["options"])
    evaluate(
        methods,
        head=head_for(config, methods, overrides),
        simulator=instantiate(config["simulator"]),
        out=folder,
        job=Job(config, overrides, inputs=inputs),
        **{key: config[key] for key in _PASSED},
    )


def head_for(config: Config, methods: Mapping[str, Method], overrides: Sequence[str] = ()) -> Head:
    """Trained runs bring their own head, unless `overrides` name one that they must fit."""
    keys = {override.lstrip("+").partition("=")[0] for override in overrides} - set(_POPULATION)
    is_named = any(key.startswith(("head", *objects.inputs(config))) for key in keys)
    own = next((method.head for method in methods.values() if method.head), None)
    if is_named or own is None:
        return objects.head(config, overrides)
    members, seed = (flatten(config).get(key) for key in _POPULATION)
    if members is None and seed is None:
        return own
    return make_head(own, true_heads=members, true_seed=seed)


def input_files(config: Config) -> list[Path]:
    methods = config["methods"] if isinstance(config["methods"], list) else [config["methods"]]
    return [*option_files(flatten(config)), *objects.code_and_weights(config, methods)]
