"""Whether a step fits its device, and how many samples are worth scoring a short run on."""

from collections.abc import Collection, Mapping
from typing import Any

import jax

from esi_jax.support.memory import fits, require_room
from esi_jax.training.dispatch import Task
from esi_jax.training.step import Trainer

# A step's memory over that of its samples. The papers' networks lie between these.
FEWEST_COPIES, MOST_COPIES = 3, 300
FEWEST_SCORED, SEEN_FOR_EACH_SCORED = 4, 8


def require_step_fits(trainer: Trainer, task: Task, max_gb: float | None) -> None:
    """Only the compiler knows the exact need, so it is asked when the sizes leave a doubt."""
    (head, simulator), settings = task, trainer.settings
    n_devices = trainer.mesh.size if trainer.mesh else 1
    kept = min(settings.instants or simulator.n_times, simulator.n_times)
    values = head.n_channels * simulator.n_times + head.n_columns * kept
    batch = 4 * values * settings.batch_size / n_devices
    what = f"a step of train.batch_size={settings.batch_size}"
    what += f" and simulator.n_times={simulator.n_times}"
    remedy = "lower either, or set train.instants"
    require_room(FEWEST_COPIES * batch, max_gb, what, remedy)
    if fits(MOST_COPIES * batch, max_gb) or n_devices > 1:
        return
    state = jax.eval_shape(lambda h: trainer.initial_state(h, simulator.n_times), head)
    step = jax.jit(trainer.step, static_argnums=0).lower(simulator, state, head).compile()
    if (need := step.memory_analysis()) is not None:
        require_room(need.temp_size_in_bytes + need.argument_size_in_bytes, max_gb, what, remedy)


def scaled_to_run(
    settings: Mapping[str, Any], chosen: Collection[str], stored: Mapping[str, Any]
) -> dict[str, Any]:
    """The counts that are lowered for a trial, whose scoring would outlast its training.

    Those that the user has `chosen` stay, as do those that a `stored` run began with.
    """
    most = max(settings["steps"] * settings["batch_size"] // SEEN_FOR_EACH_SCORED, FEWEST_SCORED)
    return {
        key: most
        for key in ("validation_samples", "test_samples")
        if key not in chosen and settings[key] > most and stored.get(key) != settings[key]
    }
