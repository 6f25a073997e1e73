"""`esi-jax evaluate`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from esi_jax.api.evaluating import evaluate
from esi_jax.api.heads import head_of, inputs_of, make_head
from esi_jax.api.job import Job
from esi_jax.commands import objects
from esi_jax.evaluation.test_sets import holds_estimates
from esi_jax.head import Head
from esi_jax.methods import Method, open_methods
from esi_jax.recordings.input_files import option_files
from esi_jax.runs.results import mark_inputs
from esi_jax.support.accelerator import require_device
from esi_jax.support.errors import require, some
from esi_jax.support.files import files_under
from esi_jax.support.specs import Config, flatten, instantiate

_POPULATION = ("head.true_heads", "head.true_seed")
_PASSED = (
    *("samples", "metrics", "vary", "levels", "whiten", "seed"),
    *("head_error", "orientation", "halves_by"),
)


def run(
    config: Config, folder: Path, overrides: Sequence[str] = (), labels: Sequence[str] = ()
) -> None:
    """`labels` take the place of the methods' names."""
    require_device()
    objects.import_parts(config)
    inputs = mark_inputs(input_files(config))
    listed = _methods(config)
    named = dict(zip(labels, listed, strict=True)) if labels else listed
    shared: Config = {
        "out": folder,
        "job": Job(config, overrides, inputs=inputs, max_gb=config["max_gb"]),
    }
    shared |= {key: config[key] for key in _PASSED}
    if config["test_set"] is not None:
        keys = [override.lstrip("+").partition("=")[0] for override in overrides]
        clashes = [
            x for x in keys if x.startswith(("head", "simulator", "samples", "seed", "forward"))
        ]
        require(not clashes, f"test_set= brings its own samples; leave out {some(clashes)}")
    if config["test_set"] is not None or any(map(holds_estimates, listed)):
        evaluate(named, options=config["options"], test_set=config["test_set"], **shared)
        return
    methods: dict = open_methods(named, config["options"])
    head = head_for(config, methods, overrides)
    evaluate(methods, head=head, simulator=instantiate(config["simulator"]), **shared)


def head_for(config: Config, methods: Mapping[str, Method], overrides: Sequence[str] = ()) -> Head:
    """Trained runs bring their own head, unless `overrides` name one that they must fit."""
    keys = {override.lstrip("+").partition("=")[0] for override in overrides} - set(_POPULATION)
    is_named = any(key.partition(".")[0] in ("head", *inputs_of(config)) for key in keys)
    own = next((method.head for method in methods.values() if method.head), None)
    if is_named or own is None:
        return head_of(config, overrides)
    members, seed = (flatten(config).get(key) for key in _POPULATION)
    if members is None and seed is None:
        return own
    return make_head(own, true_heads=members, true_seed=seed)


def input_files(config: Config) -> list[Path]:
    methods = _methods(config)
    stored = [config["test_set"], *filter(holds_estimates, methods)]
    files = [file for x in stored if x for file in files_under(Path(x).expanduser().absolute())]
    return [*option_files(flatten(config)), *objects.code_and_weights(config, methods), *files]


def _methods(config: Config) -> list[str]:
    return config["methods"] if isinstance(config["methods"], list) else [config["methods"]]
