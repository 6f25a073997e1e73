"""An ablation in a Python loop: does the loss's sensor term help?"""

import esi_jax
from esi_jax.losses import Relative
from esi_jax.models import CNN1D

head = esi_jax.make_head(n_sources=100)
simulator = esi_jax.make_simulator("tbf", snr_db=5)
runs = {
    f"sensor weight {weight}": esi_jax.train(
        CNN1D(filters=64),
        head=head,
        simulator=simulator,
        loss=Relative(sensor_weight=weight),
        optimizer="quick",
        batch_size=32,
        steps=300,
    )
    for weight in (0, 1)
}
scores = esi_jax.evaluate(runs, simulator=simulator, samples=50, metrics=["rmse", "sensor_rmse"])
print(scores.groupby("method")[["rmse", "sensor_rmse"]].agg(["mean", "sem"]))
