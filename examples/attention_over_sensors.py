"""One network for any cap: each source attends to the sensors, knowing only where they are."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import optax

import esi_jax
from esi_jax.models import Network


class SensorAttention(Network):
    """Each head of attention is a spatial filter, and a gate keeps the sources that stand out."""

    any_head: ClassVar[bool] = True
    heads: int = 4

    @nn.nowrap
    def prepare(self, head):
        """Row i of the data, of the lead field and of the positions is sensor i."""
        gaps = jnp.linalg.norm(head.positions[:, None] - head.sensor_positions, axis=2)
        fields = head.lead_field.T / jnp.linalg.norm(head.lead_field, axis=0)[:, None]
        pairs = [(gaps - gaps.min(1, keepdims=True)) / 50, jnp.abs(fields) * head.n_channels**0.5]
        return jnp.stack(pairs, 2), fields

    @nn.compact
    def __call__(self, sensors, prepared, train):
        pairs, fields = prepared
        attention = nn.softmax(nn.Dense(self.heads)(nn.gelu(nn.Dense(16)(pairs))), axis=1)
        filters = attention * fields[..., None]
        filters /= jnp.linalg.norm(filters, axis=1, keepdims=True)
        courses = jnp.einsum("sch,bct->bsth", filters, sensors)
        power = (courses**2).mean(2)
        power /= power.max(1, keepdims=True) + 1e-20
        gates = nn.softmax(10 * nn.Dense(1)(nn.gelu(nn.Dense(16)(power))), axis=1)
        return gates * courses.mean(3)


simulator = esi_jax.make_simulator("erp", snr_db=[0, 15], n_times=20, sfreq=100)
head, other = (esi_jax.make_head(montage=f"biosemi{n}", n_sources=150) for n in (64, 16))
parts = {"head": head, "simulator": simulator, "extra_heads": [(other, 20)], "batch_size": 16}
untrained = esi_jax.train(SensorAttention(), optimizer=optax.sgd(0), steps=1, **parts)
trained = esi_jax.train(SensorAttention(), optimizer=optax.adam(1e-2), steps=300, **parts)

unseen_cap = esi_jax.make_head(montage="biosemi32", n_sources=150)
methods = {"trained": trained, "untrained": untrained}
scores = esi_jax.evaluate(methods, head=unseen_cap, simulator=simulator, metrics="rmse")
print(scores.groupby("method")["rmse"].mean())

# Any recording will do, such as mne.read_evokeds("subject-ave.fif", 0).
result = esi_jax.analyze(esi_jax.example_evoked(), method=trained, window=[0.08, 0.12])
print(result.peaks[0]["label"], result.peaks[0]["position_mm"])
