"""The network around the scans, as a Flax module. docs/leadnet.md has the equations."""

from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Float

from esi_jax.head import Head
from esi_jax.head.sites import Kind
from esi_jax.models.base import Network, Sensors
from esi_jax.models.intensity import scans
from esi_jax.models.intensity.places import Places, describe_head
from esi_jax.models.intensity.scans import Modes, Scan
from esi_jax.support.arrays import Array
from esi_jax.support.compiling import exact
from esi_jax.support.errors import require, require_count

MESSAGES = 4  # numbers that a place sends to each of its four neighbourhoods
EVEN_SHARE = 0.1  # of a place's variance, which lies along all orientations alike
_zeros = nn.initializers.zeros


class Intensity(NamedTuple):
    """What `IntensityNet` returns.

    Attributes:
        sources: The estimate, ΓLᵀC⁻¹X.
        intensity: The expected number of sources that are centred at each place: compact,
            widespread, deep and not in the brain.
        blur_mm: The scale of a Student's t around each place, for the head's error.
        shapes: Of each place's block of Γ, with a trace of 1.
        variances: Their sizes, for fields with a norm of 1.
        noise: The covariance of all else, in the lead field's components.
    """

    sources: Float[Array, "*batch columns times"] | None
    intensity: Float[Array, "*batch places 4"]
    blur_mm: Float[Array, "*batch places"]
    shapes: Float[Array, "*batch orientations orientations places"]
    variances: Float[Array, "*batch places"]
    noise: Float[Array, "*batch components components"]


class State(NamedTuple):
    """What one round hands to the next. `log_density` is the intensity over the place's share."""

    hidden: Float[Array, "batch places width"]
    context: Float[Array, "batch width"]
    log_density: Float[Array, "batch places"]
    log_variance: Float[Array, "batch places"]
    shapes: Float[Array, "batch orientations orientations places"]


class IntensityNet(Network):
    """Rounds of sparse Bayesian learning whose updates are learnt (`leadnet` on a template).

    Each round scans every place under the present covariance. A small network for each place reads
    that scan, its neighbours and its mirror site, and sets the next variances and the intensity.
    It sees the data's covariance and how slow their parts are. Every step is continuous in them.

    Attributes:
        rounds: Each has weights of its own.
        width: Of each place's hidden state.
        components: Of the lead field, in which it works.
        modes: Of the data, which it reads. They bound neither the sources nor the estimate's rank.
    """

    any_head: ClassVar[bool] = True
    inverts_covariances: ClassVar[bool] = True
    searches_dipoles: ClassVar[bool] = True

    rounds: int = 5
    width: int = 24
    components: int = 64
    modes: int = 8

    @nn.nowrap
    def check(self) -> None:
        for name in ("rounds", "width", "components", "modes"):
            require_count(f"model.{name}", getattr(self, name), minimum=3 if name == "modes" else 1)
        require(self.modes < self.components, "model.modes must be fewer than model.components")

    @nn.nowrap
    @exact
    def prepare(self, head: Head) -> tuple[Float[Array, "components channels"], Places]:
        # Components beyond the channels would be zeros, which change nothing but the cost.
        return describe_head(head, min(self.components, max(head.n_channels, self.modes + 1)))

    @exact
    def __call__(self, sensors: Sensors, prepared: Any, train: bool) -> Intensity:
        basis, places = prepared
        data = basis @ sensors
        output = self.infer(jax.vmap(scans.find_modes, (0, None))(data, self.modes), places)
        filters = jax.vmap(scans.linear_filter, (None, 0, 0, 0))(places, *output[3:])
        return output._replace(sources=filters @ data)

    @nn.compact
    def infer(self, modes: Modes, places: Places) -> Intensity:
        """Return all but the estimate. Its shapes depend on the number of places alone."""
        batch, count = len(modes.floor), len(places.shares)
        about = jnp.concatenate([modes.summary, jnp.tile(places.summary, (batch, 1))], 1)
        context = nn.Dense(self.width)(nn.silu(nn.Dense(2 * self.width)(about)))
        regime = jnp.concatenate([about, modes.regime], 1)
        for layer, units in enumerate((4 * self.width, 4 * self.width, 2 * self.width)):
            regime = nn.silu(nn.Dense(units, name=f"regime_{layer}")(regime))
        # The noise of a first guess, under which one dipole is compared with mirrored pairs.
        noise = scans.noise_variances(places.power, modes.floor, jnp.array([0.0, 1, 1, 1]))
        fits = _surprise(jax.vmap(scans.pair_scans, (None, 0, 0))(places, modes, noise))
        fits = fits.reshape(batch, -1, count)
        best = fits.max(2, keepdims=True)
        pairs = jnp.concatenate(
            [fits, 2 * jnp.exp(5 * (fits - best)), jnp.tanh(2 * (fits - best[:, :1]))], 1
        )
        gains = jnp.concatenate(
            [best[..., 0], 3 * (best[:, 2:, 0] - jnp.tile(best[:, :2, 0], 2))], 1
        )
        hidden = nn.Dense(self.width)(places.features) + nn.Dense(self.width)(pairs.mT)
        none = jnp.zeros((batch, *places.fields.shape[1:2] * 2, count))
        state = State(
            hidden,
            context + nn.Dense(self.width)(gains),
            jnp.zeros((batch, count)),
            jnp.full((batch, count), -4.0),
            none,
        )
        rounds = nn.scan(
            Round,
            variable_axes={"params": 0},
            split_rngs={"params": True},
            in_axes=nn.broadcast,
            length=self.rounds,
        )
        state, _ = rounds(self.width, name="rounds")(state, modes, places, regime)

        whole = jnp.concatenate([state.context, regime], 1)
        read = nn.Dense(4, kernel_init=_zeros)(
            _tuned(nn.Dense(self.width)(state.hidden), whole, "last_tuning")
        )
        overall = nn.Dense(5, kernel_init=_zeros)(nn.silu(nn.Dense(2 * self.width)(state.context)))
        log_density = state.log_density + read[..., 0]
        points = _saturated(log_density, places)[0]
        # The estimate shows the sources. What else the rounds have found counts as noise.
        is_own = places.kinds == Kind.COMPACT
        shown = _below(
            10, state.log_variance + is_own * (log_density - 3 + 4 * _within(3, read[..., 2]))
        )
        variances = _variances(shown, places)
        background = is_own * _variances(state.log_variance, places) * nn.sigmoid(read[..., 3] - 2)
        noise = scans.noise_variances(places.power, modes.floor, _within(5, overall[:, :4]))
        noise = _covariances(places, state.shapes, background, noise)
        extent = jax.lax.stop_gradient(is_own * variances + 1e-20)
        widespread = nn.sigmoid(overall[:, 4:] - 1.5) * extent / extent.sum(1, keepdims=True)
        kinds = [
            points * (places.kinds == kind) for kind in (Kind.COMPACT, Kind.DEEP, Kind.NOT_BRAIN)
        ]
        intensity = jnp.stack([kinds[0], widespread, *kinds[1:]], 2)
        blur_mm, total = 5 * jnp.exp(jnp.tanh(read[..., 1])), modes.total[:, None]
        return Intensity(
            None, intensity, blur_mm, state.shapes, variances * total, noise * total[..., None]
        )


class Round(nn.Module):
    """One scan, and the update that follows from it (eq. 4–6)."""

    width: int

    @nn.compact
    def __call__(
        self, state: State, modes: Modes, places: Places, regime: Float[Array, "batch signs"]
    ) -> tuple[State, None]:
        hidden, context, log_density, log_variance, shapes = state
        context += nn.Dense(self.width, False, kernel_init=_zeros, name="regime")(regime)
        dials = nn.Dense(5, kernel_init=_zeros)(nn.silu(context))
        noise = scans.noise_variances(places.power, modes.floor, _within(5, dials[:, :4]))
        total = _covariances(places, shapes, _variances(log_variance, places), noise)
        scan = jax.vmap(scans.scan, (None, 0, 0))(places.fields, modes, total)
        features, overall, contrast = _evidence(scan, places, 8 * jnp.exp(jnp.tanh(dials[:, 4:])))

        intensity, nearby = _saturated(log_density, places)
        own = [log_variance / 4, log_density / 4, jnp.log(nearby + 0.02) / 2]
        features = jnp.concatenate([features, jnp.stack(own, 2)], 2)
        mass = intensity.sum(1, keepdims=True)
        means = [
            (x[:, None] @ hidden)[:, 0]
            for x in (places.shares + 0 * mass, intensity / (mass + 0.3))
        ]
        pooled = jnp.concatenate([context, *means, overall, jnp.log(mass + 0.1)], 1)
        context += nn.Dense(self.width)(nn.silu(nn.Dense(2 * self.width)(pooled))) / 2
        context = _bounded(context, 1.5)

        wide = 4 * self.width // 3
        reading = nn.Dense(wide)(hidden) + nn.Dense(wide, False)(features)
        reading += nn.Dense(wide, False)(context)[:, None]
        reading += nn.Dense(wide, False, kernel_init=_zeros, name="course")(3 * scan.course.mT - 1)
        whole = jnp.concatenate([context, regime], 1)
        hidden += nn.Dense(self.width)(_tuned(reading, whole, "own_tuning")) / 2
        around = _exchange(nn.Dense(4 * MESSAGES, False)(nn.silu(hidden)), places)
        reading = nn.Dense(wide)(hidden) + nn.Dense(wide, False)(around)
        hidden += nn.Dense(self.width)(_tuned(reading, whole, "shared_tuning")) / 2
        hidden = _bounded(hidden, 6)

        steps = nn.Dense(2, kernel_init=_zeros)(hidden)
        log_density += contrast / 4 + steps[..., 0] - (contrast.mean(1, keepdims=True) / 4)
        log_variance = _below(7, contrast + 2 * steps[..., 1])
        count = places.fields.shape[1]
        shapes = (1 - EVEN_SHARE) * scan.moments + EVEN_SHARE * jnp.eye(count)[..., None] / count
        return State(hidden, context, log_density, log_variance, shapes), None


def _tuned(
    values: Float[Array, "batch places units"], whole: Float[Array, "batch signs"], name: str
) -> Float[Array, "batch places units"]:
    """Return the units' activations, with gains and thresholds that the whole recording sets."""
    tuning = nn.Dense(2 * values.shape[2], kernel_init=_zeros, name=name)(whole)
    gain, shift = jnp.split(tuning[:, None], 2, axis=2)
    return nn.silu(values * (1 + jnp.tanh(gain / 2)) + shift)


def _saturated(log_density: Any, places: Places) -> tuple[Any, Any]:
    """Return the intensity (eq. 6), and the odds of a source near each place.

    Odds become probabilities, so however sure a source is, its hill has a mass of about 1.
    """
    odds = places.shares * jnp.exp(_below(14, log_density))
    nearby = odds @ places.from_anchors @ places.reach @ places.from_anchors.T
    nearby += odds @ places.organs @ places.organs.T
    return odds / (1 + nearby), nearby


def _covariances(places: Places, shapes: Any, variances: Any, noise: Any) -> Any:
    diagonals = noise[..., None] * jnp.eye(noise.shape[1])
    return jax.vmap(scans.covariance, (None, 0, 0, 0))(places.fields, shapes, variances, diagonals)[
        0
    ]


def _variances(log_variance: Any, places: Places) -> Any:
    return places.shares * jnp.exp(log_variance + 2)


def _evidence(scan: Scan, places: Places, sharpness: Any) -> tuple[Any, Any, Any]:
    """Return features of each place and of the whole scan, and how much each place stands out."""
    explained = scan.explained * (places.shares > 0)
    top, totals = explained.max(2, keepdims=True) + 1e-4, scan.totals[..., None] + 1e-4
    relative, surprise = explained / top, _surprise(explained / totals)
    peaked = relative**8 + 1e-4
    nearby = peaked @ places.to_anchors.T @ places.from_anchors.T
    features = [
        surprise,
        2 * peaked,
        jnp.log(peaked / (nearby + 1e-4 + peaked / 20)) / 2,
        2 * jnp.exp(sharpness[..., None] * (surprise - surprise.max(2, keepdims=True)))[:, :2],
        jnp.log(explained[:, :1] + 0.03) / 2,
        jnp.log(scan.precision[:, None] + 1e-6) / 3 - 1,
        jnp.log(scan.slope / (scan.precision + 1e-6) + 0.01)[:, None] / 3,
    ]
    overall = [jnp.log(top[..., 0] + 0.03) / 2, jnp.log(totals[..., 0] + 0.03) / 2, surprise.max(2)]
    return (
        jnp.concatenate(features, 1).mT,
        jnp.concatenate(overall, 1),
        jnp.log(peaked[:, 0] + 1e-3),
    )


def _exchange(messages: Any, places: Places) -> Any:
    """Return their means over three ever wider neighbourhoods, and over that of the mirror site."""
    own, *others = jnp.split(messages.mT @ places.to_anchors.T, 4, axis=1)
    mixed = [x @ means.T for x, means in zip(others, places.between_anchors, strict=True)]
    return (jnp.concatenate([own, *mixed], 1) @ places.from_anchors.T).mT


def _surprise(share: Any) -> Any:
    """Return −log of what an explained share leaves, which tells 0.98 from 0.99."""
    return -jnp.log(1.004 - jnp.minimum(share, 1))


def _bounded(states: Float[Array, "*each width"], limit: int | float) -> Array:
    """Return them with a root mean square under `limit`, and nearly as they are well below it.

    The context and the places feed each other, and where there is plainly no source the loss does
    not hold them. Unbounded, they grow a thousandfold, and end with any sign.
    """
    return states / (1 + (states**2 / limit**2).mean(-1, keepdims=True) ** 2) ** 0.25


def _within(limit: int, values: Any) -> Any:
    return limit * jnp.tanh(values / limit)


def _below(limit: int, values: Any) -> Any:
    return limit - nn.softplus(limit - values)
