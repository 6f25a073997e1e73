"""Train a small network, and compare it with two solvers on the same held-out simulations."""

import esi_jax
from esi_jax.models import CNN1D

head = esi_jax.make_head("template_eeg", n_sources=100)
simulator = esi_jax.make_simulator("tbf", snr_db=5)
run = esi_jax.train(
    CNN1D(filters=64),
    head=head,
    simulator=simulator,
    loss="relative",
    optimizer="quick",
    batch_size=32,
    steps=600,
)
print(run, run.history.tail(3), sep="\n")

methods = {"network": run, "sloreta": "sloreta", "mne": "mne"}
scores = esi_jax.evaluate(methods, simulator=simulator, samples=50, metrics=["rmse", "dle"])
print(scores.groupby("method")[["rmse", "dle"]].agg(["mean", "sem"]))
