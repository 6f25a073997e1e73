"""LeadNet: one network for any head, which says how sure it is."""

from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from esi_jax.errors import require_count
from esi_jax.head import Head
from esi_jax.models.base import Network, Sensors
from esi_jax.solvers import atoms as physics
from esi_jax.solvers.atoms import SHAPES, Atoms, Evidence
from esi_jax.solvers.modes import MODES, Modes, find_modes, fit_noise
from esi_jax.solvers.posterior import Draws, Posterior, summarise

DRAWS = 64  # atoms that stand for one slot's belief
RECORDING_FEATURES, SLOT_FEATURES, SOURCE_FEATURES, PATCH_FEATURES = (
    MODES + 10,
    8,
    len(SHAPES) + 7,
    5,
)


class Slots(NamedTuple):
    """What is believed about each patch.

    Attributes:
        fields: Its mean field and that field's main uncertainty, scaled by its strength.
        log_current: The size of its current, which a deep or folded patch needs more of.
    """

    fields: Float[Array, "*slots 2 components"]
    presence: Float[Array, "*slots"]
    centres: Float[Array, "*slots sources"]
    log_current: Float[Array, "*slots"]


class LeadNet(Network):
    """Unrolled inference over a few patches, with learned corrections.

    Each of `patches` slots holds a belief over all atoms (see `solvers.atoms`). A round refits
    the noise, then updates each slot given the others: it starts from the atoms' exact Bayes
    factors, and four small networks, whose outputs start at zero, correct the noise, the
    temperature, each atom's odds, and the odds that the patch exists. They read only
    dimensionless evidence, at a source and among its neighbours, so no weight depends on the
    channels, the sources or the samples. The output is a `Posterior`.

    Attributes:
        patches: The most patches there can be.
        rounds: Passes over the slots. They share their weights.
        hidden: Units in each hidden layer.
    """

    output: ClassVar[str] = "posterior"
    any_head: ClassVar[bool] = True

    patches: int
    rounds: int
    hidden: int

    @nn.nowrap
    def check(self) -> None:
        for name in ("patches", "rounds"):
            require_count(f"model.{name}", getattr(self, name), minimum=2)
        require_count("model.hidden", self.hidden)

    @nn.nowrap
    def prepare(self, head: Head) -> Atoms:
        return physics.build_atoms(head)

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head | Atoms, train: bool) -> Posterior | None:
        slot_inputs = RECORDING_FEATURES + SLOT_FEATURES
        sizes = {
            "noise": (RECORDING_FEATURES, 2),
            "slot": (slot_inputs, 2 + self.hidden),
            "source": (SOURCE_FEATURES, len(SHAPES)),
            "patch": (slot_inputs + PATCH_FEATURES, 2),
        }
        # Plain weights, not submodules, so that the rounds can be ordinary `lax.scan`s.
        weights: dict[str, Any] = {
            name: self.param(name, _new_perceptron, *size, self.hidden)
            for name, size in sizes.items()
        }
        weights["evenness"] = self.param("evenness", nn.initializers.ones, ())
        if self.is_initializing():
            return None  # tracing the rounds would add no weight
        atoms = head if isinstance(head, Atoms) else self.prepare(head)
        return jax.vmap(
            lambda one: _infer(weights, atoms, find_modes(atoms, one), self.patches, self.rounds)
        )(sensors)


def _new_perceptron(key: Array, inputs: int, outputs: int, hidden: int) -> dict[str, Array]:
    first, second = jax.random.split(key)
    init = nn.initializers.lecun_normal(in_axis=1, out_axis=0)
    return {
        "first": init(first, (hidden, inputs)),
        "first_bias": jnp.zeros((hidden, 1)),
        "second": init(second, (hidden, hidden)),
        "second_bias": jnp.zeros((hidden, 1)),
        "last": jnp.zeros((outputs, hidden)),
        "last_bias": jnp.zeros((outputs, 1)),
    }


def _perceptron(weights: dict[str, Array], features: Array, context: Array | float = 0.0) -> Array:
    """Features run down the rows; each column, if there are several, is one source."""
    x = stop_gradient(features).reshape(len(features), -1)
    x = nn.relu(weights["first"] @ x + weights["first_bias"] + context)
    x += nn.relu(weights["second"] @ x + weights["second_bias"])
    return (weights["last"] @ x + weights["last_bias"]).reshape(-1, *features.shape[1:])


def _infer(weights: Any, atoms: Atoms, modes: Modes, patches: int, rounds: int) -> Posterior:
    n_components, n_sources = len(atoms.power), atoms.head.n_sources

    def one_round(
        weights: Any, slots: Slots, noise: Array, first: Array
    ) -> tuple[Slots, Array, Draws]:
        noise, features = _refit_noise(weights, atoms, modes, slots, noise, first)
        gram = physics.grams(atoms, noise)

        def update(slots: Slots, _: None) -> tuple[Slots, tuple[Slots, Draws]]:
            """Replace the first slot, and move it to the end."""
            others = jax.tree.map(lambda x: x[1:], slots)
            new, draws = _update_slot(weights, atoms, modes, others, noise, gram, features, first)
            slots = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), others, new)
            return stop_gradient(slots), (new, draws)

        slots, draws = jax.lax.scan(update, slots, length=patches)[1]
        return slots, noise, draws

    # Rounds share their weights, so the gradient of the last is enough, at a third of the cost.
    shapes = ((2, n_components), (), (n_sources,), ())
    start = (Slots(*(jnp.zeros((patches, *shape)) for shape in shapes)), jnp.ones(n_components))
    frozen = stop_gradient(weights)
    slots, noise = jax.lax.fori_loop(
        0,
        rounds - 1,
        lambda turn, state: one_round(frozen, state[0], state[1], turn == 0)[:2],
        start,
    )
    slots, _, draws = one_round(weights, slots, noise, jnp.array(False))
    draws = draws._replace(slots=jnp.indices(draws.indices.shape)[0])
    draws = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws)
    return summarise(atoms, modes, draws, slots.presence, slots.centres, weights["evenness"])


def _refit_noise(
    weights: Any, atoms: Atoms, modes: Modes, slots: Slots, noise: Array, first: Array
) -> tuple[Float[Array, "components"], Float[Array, "features"]]:
    """The noise in each component, given what the slots leave, and a description of the fit."""
    away = physics.explained_away(slots.fields.reshape(-1, len(noise)).T, noise)
    residual = noise[:, None] * physics.weigh(away, noise, modes.data)
    level, background = fit_noise(atoms, modes, residual)
    count, left = modes.weights.sum(), (residual**2).sum(1)
    strong = atoms.power > 1
    sizes = [
        *(modes.data**2).mean(0) / level,
        level,
        background,
        modes.level,
        left.mean(where=strong) / count / level,
        left.mean(where=~strong) / count,
        (residual[:, 0] ** 2).mean() / level,
        modes.spectrum.shape[1],
        (atoms.power > 0.01).sum(),
    ]
    features = (
        jnp.append(
            jnp.log1p(jnp.nan_to_num(jnp.array(sizes))), jnp.array([count, slots.presence.sum()])
        )
        / 3
        - 0.5
    )
    # Before the first round all the signal is left, and would pass for diffuse activity.
    more_level, more_background = jnp.where(
        first, 0, 1.5 * jnp.tanh(_perceptron(weights["noise"], features) / 1.5)
    )
    background = (jnp.where(first, 0, background) + 0.03) * jnp.exp(2 * more_background)
    return level * jnp.exp(more_level) * (1 + background * atoms.power), features


def _update_slot(
    weights: Any,
    atoms: Atoms,
    modes: Modes,
    others: Slots,
    noise: Array,
    gram: Array,
    recording: Array,
    first: Array,
) -> tuple[Slots, Draws]:
    n_sources, count = atoms.head.n_sources, modes.weights.sum()
    away = physics.explained_away(others.fields.reshape(-1, len(noise)).T, noise)
    weighed = physics.weigh(away, noise, modes.data)
    evidence = physics.scan(atoms, gram, away, weighed)
    factors = physics.log_bayes_factor(evidence, modes.variance, count)
    best = physics.best_atom(stop_gradient(factors).reshape(-1, n_sources))
    gaps = (factors - stop_gradient(factors[best])).reshape(-1, n_sources)

    currents = jnp.log(evidence.q[best] / (evidence.z[best] * atoms.norms[best]) ** 2 + 1e-12) / 2
    reference = jnp.where(others.presence > 0.5, others.log_current, -jnp.inf).max()
    reference = jnp.where(jnp.isfinite(reference), reference, currents)
    energy = evidence.q[best] / evidence.z[best]
    slot = [
        jnp.arcsinh(factors[best] / 4),
        jnp.log1p(energy),
        jnp.log(energy / (modes.data**2 / noise[:, None]).sum().clip(1e-6) + 1e-6),
        jnp.log(energy / (modes.data * weighed).sum().clip(1e-6) + 1e-6),
        jnp.log(evidence.z[best] / jnp.trace(gram[..., best])),
        jnp.clip(currents - reference, -6, 6),
        others.presence.sum(),
        jnp.log(atoms.norms[best] / atoms.norms.mean()),
    ]
    described = jnp.concatenate([recording, jnp.array(slot) / 2])
    sharpness, leaning, *context = _perceptron(weights["slot"], described)
    log_norms = jnp.log(atoms.norms / atoms.norms.mean()).reshape(gaps.shape)
    features = _source_features(
        atoms, stop_gradient(gaps), stop_gradient(evidence), log_norms, others, best
    )
    logits = gaps * jnp.exp(1.5 * jnp.tanh(sharpness / 1.5)) + leaning * log_norms
    logits += _perceptron(weights["source"], features, jnp.stack(context)[:, None])
    odds = jnp.exp(logits - physics.over_shapes(stop_gradient(logits)).max())
    centres = jnp.ones(len(odds)) @ odds
    belief, centres = odds.ravel() / centres.sum(), centres / centres.sum()

    indices, shares = _representatives(odds)
    directions = stop_gradient(evidence.directions[:, indices])
    fields = physics.fields_of(atoms, indices, directions)
    filters = physics.weigh(away, noise, fields)
    filters /= (
        jnp.maximum((fields * filters).sum(0), 0)
        + 1e-4 * (fields**2 / noise[:, None]).sum(0)
        + 1 / modes.variance
    )
    courses = filters.T @ modes.data
    log_current = shares @ (
        jnp.log((courses**2).sum(1) + 1e-12) / 2 - jnp.log(atoms.norms[indices])
    )
    # The log mean Bayes factor, as E_belief[factor] − KL(belief ‖ uniform).
    entropy = -shares @ jnp.log(belief[indices] * belief.size + 1e-20)
    support = jnp.arcsinh((shares @ factors[indices] + entropy - 3) / 3)
    near_others = others.presence @ others.centres[:, atoms.head.neighbours].mean(2)
    patch = [
        support,
        entropy / 4,
        jnp.clip(log_current - reference, -6, 6),
        jnp.log(centres @ near_others + 1e-6) / 5,
        shares @ (indices // n_sources) / 10,
    ]
    more, trust = _perceptron(weights["patch"], jnp.concatenate([described, jnp.array(patch)]))
    # The first round is lenient, to let in patches that convince only together.
    presence = jax.nn.sigmoid(3 * (stop_gradient(support) + jnp.where(first, 1.5, more)))
    summary = _summary(fields, courses, shares) * jnp.sqrt(stop_gradient(presence) / count)
    draws = Draws(
        indices, directions.T, filters.T * jax.nn.sigmoid(3 + 3 * trust), presence * shares, indices
    )
    return Slots(summary, presence, centres, log_current), draws


def _source_features(
    atoms: Atoms, gaps: Array, evidence: Evidence, log_norms: Array, others: Slots, best: Array
) -> Float[Array, "features sources"]:
    head = atoms.head
    closeness = 1 / (1 - gaps / 6)
    top, taken = physics.over_shapes(closeness), jnp.sqrt(others.presence @ others.centres)
    around = top[head.neighbours]
    freedom = jnp.log(evidence.z[: head.n_sources] / evidence.z[best]) / 3
    rest = [
        top,
        around.mean(1),
        around.max(1),
        taken[head.neighbours].max(1),
        freedom,
        log_norms[0] / 2,
        log_norms[len(SHAPES) // 2],
    ]
    return jnp.concatenate([2 * closeness, jnp.stack(rest)])


def _representatives(odds: Float[Array, "shapes sources"]) -> tuple[Array, Array]:
    """The atoms at even quantiles of a belief, with equal shares that carry its gradient."""
    indices = physics.at_quantiles(stop_gradient(odds), (jnp.arange(DRAWS) + 0.5) / DRAWS)
    picked = odds.ravel()[indices] + 1e-20
    shares = picked / stop_gradient(picked)
    return indices, shares / shares.sum()


def _summary(fields: Array, courses: Array, shares: Array) -> Float[Array, "2 components"]:
    """The mean of the draws' signals, and their main deviation from it."""
    signs = jnp.where(courses @ courses[len(courses) // 2] < 0, -1, 1)
    signals = fields * signs * jnp.sqrt((courses**2).sum(1) + 1e-12)
    mean = signals @ shares
    deviations = (signals - mean[:, None]) * jnp.sqrt(shares)
    mix = jax.nn.one_hot((deviations**2).sum(0).argmax(), len(shares))
    for _ in range(2):
        mix = deviations.T @ (deviations @ mix)
        mix /= jnp.linalg.norm(mix) + 1e-20
    return stop_gradient(jnp.stack([mean, deviations @ mix]))
