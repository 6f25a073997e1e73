"""PatchNet: a search over patches, unrolled and trained end to end on one head."""

from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from esi_jax.head import Head
from esi_jax.models.base import Network, Sensors, Sources
from esi_jax.support.compiling import exact
from esi_jax.support.errors import require, require_count, require_number

TAPS = 9
Templates = Float[Array, "channels templates"]


class _Candidates(NamedTuple):
    fields: Float[Array, "*patches 2 channels"]
    presence: Float[Array, "*patches"]
    log_current: Float[Array, "*patches"]


class PatchNet(Network):
    """Each of a few candidates attends over patch templates, given what the others explain.

    Not from the papers. A convolutional decoder must learn from examples which field each patch
    has. Here the lead field gives that, and training learns the rest: a filter in time, the
    templates' sizes, edges and odds, and how sharply each round attends. With unit fields a, the
    others' fields projected out by P, and the data's leading modes Y, a round's attention is
    softmax(β ‖aᵀPY‖² / aᵀPa + odds). The time courses are then a ridge fit to the sensors.
    The odds also favour a current that is as dense as the other candidates'.

    Unlike LeadNet it is trained for one head and one simulator, and states no uncertainty.

    Attributes:
        patches: The most patches there can be.
        sizes: Templates around each source.
        largest: The area of the largest at the start, in cm² (cm³ in a volume).
        rounds: Passes over the candidates.
    """

    patches: int = 2
    sizes: int = 16
    largest: int | float = 20
    rounds: int = 8
    inverts_covariances: ClassVar[bool] = True

    @nn.nowrap
    def check(self) -> None:
        require_count("model.patches", self.patches, minimum=2)
        for name in ("sizes", "rounds"):
            require_count(f"model.{name}", getattr(self, name))
        require_number("model.largest", self.largest, 1e-3)

    @nn.compact
    @exact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        require(
            head.n_orientations == 1, "PatchNet follows the folds, so it needs fixed orientations"
        )

        def learnt(name: str, start: object) -> Array:
            return self.param(name, lambda _: jnp.asarray(start, "f"))

        lags = np.arange(TAPS // 2 + 1)
        smooth = _filtered(sensors, learnt("filter", np.exp(-(lags**2) / 4) * 3))
        reach = np.log(self.largest * np.arange(1, self.sizes + 1) / self.sizes)
        profiles = _profiles(head, learnt("reach", reach), learnt("edge", np.full(self.sizes, 1.5)))
        fields = jnp.einsum("srk,src->csk", profiles, head.lead_field.T[head.nearest])
        norms = jnp.sqrt((fields**2).sum(0) + 1e-12)
        odds = learnt("odds", np.zeros(self.sizes)) + learnt("depth", 0) * jnp.log(norms)
        templates = (fields / norms).reshape(len(fields), -1)
        each = np.ones(self.rounds)
        schedule = [
            learnt("sharpness", np.linspace(-2.5, -1, self.rounds)),
            learnt("softness", -4 * each),
            learnt("doubt", -2 * each),
            learnt("threshold", 2 * each),
            learnt("evenness", 0 * each),
        ]
        field_error, ridge = jnp.exp(learnt("field_error", -8)), jnp.exp(learnt("ridge", -3))

        def search(raw: Array, filtered: Array) -> Float[Array, "patches templates"]:
            modes = _modes(raw, filtered, self.patches + 1, field_error)
            return _search(modes, templates, norms.ravel(), odds.ravel(), schedule, self.patches)

        shares = jax.vmap(search)(sensors, smooth).reshape(-1, *norms.shape)
        shapes = profiles * jax.lax.rsqrt((profiles**2).sum(1, keepdims=True) + 1e-12)
        maps = jnp.zeros((head.n_sources, len(shares)))
        maps = maps.at[head.nearest].add(jnp.einsum("bsk,srk->srb", shares, shapes))
        maps = maps.T.reshape(len(sensors), self.patches, -1)
        found = maps @ head.lead_field.T
        gram = found @ found.mT + ridge * jnp.eye(self.patches)
        return maps.mT @ jnp.linalg.solve(gram, found @ smooth)


def _filtered(sensors: Sensors, half: Float[Array, "lags"]) -> Sensors:
    """By a symmetric filter, which leaves white noise at its level."""
    taps = jnp.concatenate([half[:0:-1], half])
    padded = jnp.pad(sensors, ((0, 0), (0, 0), (TAPS // 2,) * 2))
    parts = (tap * padded[..., lag : lag + sensors.shape[2]] for lag, tap in enumerate(taps))
    return jnp.asarray(sum(parts)) / jnp.linalg.norm(taps)


def _profiles(
    head: Head, log_areas: Float[Array, "sizes"], log_slopes: Float[Array, "sizes"]
) -> Float[Array, "sources reach sizes"]:
    """Along the rows of `head.nearest`, a step that is soft at the start."""
    areas = head.areas[head.nearest]
    covered = jnp.cumsum(areas, 1) - (areas + areas[:, :1]) / 2
    profiles = nn.sigmoid((jnp.exp(log_areas) - covered[..., None]) * jnp.exp(log_slopes))
    return profiles * jnp.isfinite(head.nearest_mm)[..., None]


def _modes(
    raw: Float[Array, "channels times"],
    filtered: Float[Array, "channels times"],
    count: int,
    field_error: Float[Array, ""],
) -> Float[Array, "modes channels"]:
    """The leading patterns, in units of the noise outside them and of the head's error."""
    known = stop_gradient(filtered)
    patterns = jnp.linalg.eigh(known @ known.T)[1][:, -min(count, known.shape[1]) :]
    courses = patterns.T @ known
    modes = courses * jax.lax.rsqrt((courses**2).sum(1, keepdims=True) + 1e-12) @ filtered.T
    noise = ((raw - patterns @ (patterns.T @ raw)) ** 2).mean()
    return modes * jax.lax.rsqrt(noise + field_error * (modes**2).sum() + 1e-12)


def _search(
    modes: Float[Array, "modes channels"],
    templates: Templates,
    norms: Float[Array, "templates"],
    odds: Float[Array, "templates"],
    schedule: list[Array],
    patches: int,
) -> Float[Array, "patches templates"]:
    """Each candidate's attention, times its chance of existing."""

    def update(found: _Candidates, settings: list[Array]) -> tuple[_Candidates, Array]:
        """Replace the first candidate, and move it to the end."""
        sharpness, softness, doubt, threshold, evenness = settings
        found = jax.tree.map(lambda x: x[1:], found)
        others = found.fields * jnp.array([1, jnp.exp(doubt + 2)])[:, None]
        others = others.reshape(-1, len(templates))
        root = jnp.linalg.cholesky(others @ others.T + jnp.exp(softness) * jnp.eye(len(others)))
        away = jax.scipy.linalg.solve_triangular(root, others, lower=True)
        left = modes - modes @ away.T @ away
        squares = list((jnp.concatenate([left, away]) @ templates) ** 2)
        explained, overlap = sum(squares[: len(modes)]), sum(squares[len(modes) :])
        log_currents = jnp.log(explained / ((1.001 - overlap) * norms) ** 2 + 1e-12) / 2
        usual = found.presence @ found.log_current / (found.presence.sum() + 1e-6)
        unevenness = jnp.sqrt((log_currents - usual) ** 2 + 0.1) * found.presence.max()
        logits = jnp.exp(sharpness) * explained / (1.001 - overlap) + odds
        logits -= jnp.exp(evenness) * unevenness
        top = stop_gradient(logits.max())
        weights = jnp.exp(logits - top)
        presence = nn.sigmoid((top + jnp.log(weights.sum()) - 10 * threshold) / 3)
        attention = weights / weights.sum()
        fields = presence * _field_and_doubt(templates, attention)
        new = _Candidates(fields, presence, attention @ log_currents)
        found = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), found, new)
        return found, presence * attention

    turns = [jnp.repeat(values, patches) for values in schedule]
    start = _Candidates(jnp.zeros((patches, 2, len(templates))), *jnp.zeros((2, patches)))
    return jax.lax.scan(update, start, turns)[1][-patches:]


def _field_and_doubt(
    templates: Templates, attention: Float[Array, "templates"]
) -> Float[Array, "2 channels"]:
    """The mean of the attended fields, and the way in which they differ most from it."""
    mean = templates @ attention
    lead = stop_gradient(templates[:, attention.argmax()] - mean)
    along = lead @ templates - lead @ mean
    spread = templates @ (attention * along) * jax.lax.rsqrt(attention @ along**2 + 1e-8)
    return jnp.stack([mean * jax.lax.rsqrt(mean @ mean + 1e-12), spread])
