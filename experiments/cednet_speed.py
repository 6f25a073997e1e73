"""CedNet's whole training step, as dense products and as Flax's literal layers.

python experiments/cednet_speed.py [train's overrides; the default is model=cednet_paper]
"""

import functools
import sys

import jax
from timing import median_seconds

from esi_jax import config
from esi_jax.compiling import jit_for_one_use
from esi_jax.training.workflow import build_trainer, set_up

if __name__ == "__main__":
    calls = {}
    for form in ("dense", "literal"):
        settings = config.load(
            "train", [*(sys.argv[1:] or ["model=cednet_paper"]), f"model.form={form}"]
        )
        trainer = build_trainer(settings)
        head, simulator = set_up(settings, trainer.estimator).tasks[0]
        state = jit_for_one_use(
            functools.partial(trainer.initial_state, n_times=simulator.n_times)
        )(head)
        calls[form] = functools.partial(
            jax.jit(functools.partial(trainer.step, simulator)), state, head
        )
    seconds = median_seconds(calls, rounds=5)
    for form, step in seconds.items():
        print(f"{form}: {trainer.settings.batch_size / step:.1f} samples/s")
    print(f"ratio: {seconds['literal'] / seconds['dense']:.2f}")
