"""The one way into training: from a config, whether the command or Python made it, to objects."""

import functools
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from esi_jax.api import recipes
from esi_jax.api.callbacks import checked_callbacks
from esi_jax.api.heads import as_head, head_of, make_head
from esi_jax.api.simulators import as_simulator, make_simulator, prepared, resampled
from esi_jax.evaluation.scoring import require_usable_metrics
from esi_jax.head import Head
from esi_jax.head.model import Origin
from esi_jax.head.template import Template
from esi_jax.losses import FromFunction, Relative
from esi_jax.methods import open_method
from esi_jax.runs import folder as run_folder
from esi_jax.runs import older_runs
from esi_jax.runs.estimator import Estimator
from esi_jax.runs.older_formats import changed_keys
from esi_jax.runs.record import INCIDENTAL
from esi_jax.runs.run import Clock
from esi_jax.simulate import Mixture, Unlabelled
from esi_jax.simulate.spans import bounds
from esi_jax.support.errors import InputError, require, require_count, some
from esi_jax.support.files import existing
from esi_jax.support.presets import preset
from esi_jax.support.specs import Config, call, describe, is_ours, keys_of, own_keys, resolve
from esi_jax.training import devices
from esi_jax.training.batches import Task
from esi_jax.training.inheriting import inherit
from esi_jax.training.probes import Probed, probe
from esi_jax.training.rehearsal import checked_output, rehearse, require_prediction
from esi_jax.training.settings import Settings, scaled_to_run
from esi_jax.training.starting import Start, Starter
from esi_jax.training.step import Trainer
from esi_jax.training.tracking import WandB

log = logging.getLogger(__name__)
# Jobs that train together may differ in these, in the loss's weights and in the learning rate.
_OF_ONE_JOB = ("seed", "out", "wandb", "callbacks", "init_from", "init_layers", "continue_from")


class Training:
    """One job, with those of its parts that are quick to build, and so to check.

    Attributes:
        config: As `conf/train.yaml` has it, though any part may be an object.
        overrides: The keys that the user has set, with their values.
        folder: Where it is stored; `None` on all hosts but the first.
        format_version: That in which its run began.
    """

    def __init__(self, config: Config, out: Path | None, overrides: Sequence[str] = ()) -> None:
        named = [key for key in recipes.GROUPS if isinstance(config[key], str)]
        config = config | {key: preset(key, config[key]) for key in named}
        stored: Config = {}
        if out and run_folder.holds_run(out):
            asked, stored = config, run_folder.read_config(out)
            config = older_runs.as_begun(run_folder.read_manifest(out), stored, config, overrides)
            if config is not asked and (moved := _changes(config, asked)):
                log.info("Keeping the defaults that this run began with (%s)", some(moved, 3))
        settings = call(Settings, **config["train"])
        if counts := scaled_to_run(settings, keys_of(overrides), stored.get("train", {})):
            log.info("A short run: %s", ", ".join(f"train.{k}={n}" for k, n in counts.items()))
        self.config = config = config | {"train": config["train"] | counts}
        self.overrides, self.folder = overrides, out if devices.is_first_host() else None
        began_in = run_folder.format_of(self.folder) if self.folder else 0
        self.format_version = devices.largest_on_any_host(began_in) or run_folder.FORMAT_VERSION

        require_count("seed", config["seed"], minimum=0)
        network = recipes.as_network(config["model"])
        estimator = Estimator(network, recipes.as_loss(config["loss"], network))
        optimizer, self.optimizer, rate, schedule = recipes.as_optimizer(
            config["optimizer"], settings.steps
        )
        settings = replace(settings, **counts)  # type: ignore[arg-type]
        self.trainer = Trainer(estimator, optimizer, settings, config["seed"], None, rate, schedule)
        self.simulator = as_simulator(recipes.built(config["simulator"], "simulator"))
        self.wandb = call(WandB, **config["wandb"])
        listed = config["callbacks"] or []
        listed = listed if isinstance(listed, list | tuple) else [listed]
        self.callbacks = checked_callbacks(
            [resolve(x) if isinstance(x, str) else x for x in listed]
        )
        require(
            config["continue_from"] is None
            or config["init_from"] is None
            or "init_from" not in keys_of(overrides),
            "init_from and continue_from each say where to start; give one of them",
        )
        require(
            config["init_layers"] is None or config["init_from"] is not None,
            "init_layers needs init_from",
        )
        require(
            network.any_head or not config["extra_heads"],
            f"{type(network).__name__} is head-specific; extra_heads needs model=leadnet",
        )

    @functools.cached_property
    def recorded(self) -> Config:
        """Its config as a file holds it."""
        return recipes.as_file(
            self.config, self.trainer.estimator.loss, self.optimizer, self.folder
        )

    @property
    def kind(self) -> str:
        """Jobs of one kind have one program and one set of data, and can train together."""
        shared = {key: x for key, x in self.config.items() if key not in _OF_ONE_JOB}
        if weights := (loss := self.trainer.estimator.loss).weights():
            shared["loss"] = describe(loss) | dict.fromkeys(weights, "traced")
        if not own_keys(self.optimizer):
            shared["optimizer"] = self.optimizer | {"learning_rate": "traced"}

        def identity(part: Any) -> Any:
            return describe(part) if not isinstance(part, Head) and is_ours(part) else id(part)

        if isinstance(optimizer := shared["optimizer"], tuple):  # as Optax's are
            shared["optimizer"] = id(optimizer)
        return json.dumps([shared, self.format_version], sort_keys=True, default=identity)

    def head(self) -> Head:
        head = self.config["head"]
        if not isinstance(head, Mapping):
            return as_head(head)
        if "stored" in head:
            folder = existing(head["stored"], "head.stored, the run whose head to take,")
            return Origin(run_folder.read_head(folder)).head()
        require("_target_" in head, "this config does not say how its head was made; give head=")
        return head_of(self.config, self.overrides)

    def start(self, data: "Data") -> Start:
        """Return what it takes from another run."""
        source, layers = self.config["init_from"], self.config["init_layers"]
        if (folder := self.continued) is not None:
            return data.starter.end_of(folder)
        if source is None or self.config["continue_from"] is not None:
            return Start()
        own = self.trainer.estimator.variable_shapes(data.tasks[0].head, data.clock.n_times)
        patterns = [layers] if isinstance(layers, str) else layers
        if isinstance(source, Mapping):
            variables = dict(source if "params" in source else {"params": source})
            return Start(*inherit(variables, own, patterns, "init_from"))
        if (run := open_method(source).run) is None:
            raise InputError(f"init_from={source} is a solver, which has no weights; name a run")
        return Start(*inherit(run.variables, own, patterns, f"init_from={source}"))

    @property
    def continued(self) -> Path | None:
        """The folder of the run that it takes further, which only the first host reads."""
        if (run := self.config["continue_from"]) is None or not devices.is_first_host():
            return None
        folder: Any = getattr(run, "folder", run)
        require(folder, "continue_from needs a run with out=, which keeps the optimiser's state")
        run_folder.read_manifest(folder := existing(folder, "continue_from"))
        return folder


def _changes(old: Config, new: Config) -> list[str]:
    trees = [{k: x for k, x in one.items() if isinstance(x, dict)} for one in (old, new)]
    return changed_keys(describe(trees[0]), describe(trees[1]), INCIDENTAL)


class Data:
    """What jobs of one kind share: their heads, and simulators that are prepared for those."""

    def __init__(self, training: Training, head: Head) -> None:
        config, self.head, self._training = training.config, head, training
        fits = (
            isinstance(config["head"], Mapping) and config["recording"] and config["fit_simulator"]
        )

        def fitted(simulator: Any) -> Any:
            is_fitted = fits and not isinstance(simulator, Unlabelled)
            return make_simulator(simulator, fit_to=head) if is_fitted else simulator

        self.simulator = older_runs.simulator_as_begun(
            fitted(training.simulator), training.format_version
        )
        self.tasks = [Task(head.bare(), prepared(self.simulator, head))]
        lengths: dict[int, Any] = {}
        for extra in config["extra_heads"].values():
            other, n_times = extra["head"], extra["n_times"]
            if isinstance(other, Mapping):
                require("_target_" in other, "a file cannot hold one of extra_heads; give it again")
                other = make_head(Template(other))
            simulator = lengths.setdefault(n_times, resampled(self.simulator, n_times))
            self.tasks.append(Task(other.bare(), prepared(simulator, other)))
        self.test, self.test_simulator = self.tasks[0], None
        if (other := config["test_simulator"]) is not None:
            self.test_simulator = fitted(as_simulator(recipes.built(other, "test_simulator")))
            self.test = Task(self.test.head, prepared(self.test_simulator, head))
        self.starter = Starter(training.trainer, self.tasks[0])

    @functools.cached_property
    def own_parts(self) -> list[str]:
        """The names of those that hold a user's code or arrays, which no setting describes."""
        network, loss = vars(self._training.trainer.estimator).values()
        parts = {"simulator": self.simulator, "network": network, "loss": loss}
        parts["optimizer"] = self._training.optimizer
        return [name for name, part in parts.items() if not is_ours(part)]

    @functools.cached_property
    def probed(self) -> Probed:
        return probe(self._training.trainer, self.tasks[0], self.own_parts)

    @functools.cached_property
    def clock(self) -> Clock:
        """That of the samples. A user's network or loss that cannot work is refused here."""
        estimator, simulator = self._training.trainer.estimator, self.tasks[0].simulator
        output = None if estimator.is_ours else checked_output(estimator, *self.tasks[0])
        fits = isinstance(estimator.loss, FromFunction) and getattr(output, "spread", None) is None
        is_free = self._training.format_version >= 3 and (
            fits or isinstance(estimator.loss, Relative)
        )
        parts = simulator.parts.values() if isinstance(simulator, Mixture) else [simulator]
        spans: list[Any] = [getattr(getattr(x, "noise", None), "snr_db", None) for x in parts]
        top = None if any(x is None for x in spans) else float(max(bounds(x)[1] for x in spans))
        start = getattr(simulator, "start", None)
        return Clock(simulator.sfreq, simulator.n_times, start, top, is_free)

    def rehearse(self, trainer: Trainer, saves: bool) -> None:
        """Refuse a user's part that would fail in a step, a validation or the closing scores."""
        head, simulator = self.tasks[0]
        require_usable_metrics(trainer.settings.validation_metrics, simulator, head)
        if self.own_parts:
            rehearse(trainer, self.tasks, saves)
        if self.test_simulator is not None:
            variables = trainer.estimator.variable_shapes(head, simulator.n_times)
            require_prediction(trainer.estimator, variables, self.test)

    def to_learn_from(self) -> list[Task]:
        if self._training.format_version > 1:
            return self.tasks
        return [Task(head, older_runs.AsFormat1(simulator)) for head, simulator in self.tasks]
