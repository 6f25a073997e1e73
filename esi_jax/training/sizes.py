"""Whether a step fits its device, and how many jobs fit it together."""

import jax

from esi_jax.support.memory import require_room, room_bytes
from esi_jax.training.batches import Task
from esi_jax.training.step import Trainer

# A step's memory over that of its samples. The papers' networks lie between these.
FEWEST_COPIES, MOST_COPIES = 3, 300
STATE_COPIES = 2  # with the gradient and the update


def jobs_that_fit(trainer: Trainer, task: Task, wanted: int, max_gb: float | None) -> int:
    """Return how many such jobs one device holds, up to `wanted`. Refuse a job that none does.

    Only the compiler knows the exact need, so it is asked when the sizes leave a doubt.
    """
    (head, simulator), settings = task, trainer.settings
    n_devices = trainer.mesh.size if trainer.mesh else 1
    kept = min(settings.instants or simulator.n_times, simulator.n_times)
    values = head.n_channels * simulator.n_times + head.n_columns * kept
    batch = 4 * values * settings.batch_size / n_devices
    what = f"a step of train.batch_size={settings.batch_size}"
    what += f" and simulator.n_times={simulator.n_times}"
    remedy = "lower either, or set train.instants"
    require_room(FEWEST_COPIES * batch, max_gb, what, remedy)
    state = jax.eval_shape(lambda h: trainer.initial_state(h, simulator.n_times), head)
    held = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    require_room(held, max_gb, "the model, with its optimiser's state,", "make it smaller")
    if wanted * (MOST_COPIES * batch + STATE_COPIES * held) <= room_bytes(max_gb) or n_devices > 1:
        return wanted
    step = jax.jit(trainer.step, static_argnums=0).lower(simulator, state, head).compile()
    if (memory := step.memory_analysis()) is None:
        return 1
    need = memory.temp_size_in_bytes + memory.argument_size_in_bytes
    require_room(need, max_gb, what, remedy)
    return int(min(wanted, max(room_bytes(max_gb) // (need + held), 1)))
