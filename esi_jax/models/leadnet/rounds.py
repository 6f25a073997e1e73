"""LeadNet's rounds: refit the noise, then update each slot in turn."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from esi_jax.compiling import exact
from esi_jax.models.leadnet.perceptron import perceptron
from esi_jax.models.leadnet.slot import Slots, update_slot
from esi_jax.patches import atoms as physics
from esi_jax.patches.atoms import Atoms
from esi_jax.patches.modes import MODES, Modes, fit_noise
from esi_jax.patches.posterior import Draws, Posterior, summarise

RECORDING_FEATURES = MODES + 10


@exact
def infer(weights: Any, atoms: Atoms, modes: Modes, patches: int, rounds: int) -> Posterior:
    n_components, n_sources = len(atoms.power), atoms.head.n_sources

    def one_round(
        weights: Any, slots: Slots, noise: Array, first: Array
    ) -> tuple[Slots, Array, Draws]:
        noise, features = _refit_noise(weights, atoms, modes, slots, noise, first)
        gram = physics.grams(atoms, noise)

        def update(slots: Slots, _: None) -> tuple[Slots, tuple[Slots, Draws]]:
            """Replace the first slot, and move it to the end."""
            others = jax.tree.map(lambda x: x[1:], slots)
            new, draws = update_slot(weights, atoms, modes, others, noise, gram, features, first)
            slots = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), others, new)
            return stop_gradient(slots), (new, draws)

        slots, draws = jax.lax.scan(update, slots, length=patches)[1]
        return slots, noise, draws

    # Rounds share their weights, so the gradient of the last is enough, at a third of the cost.
    shapes = ((2, n_components), (), (n_sources,), (), (), (3,))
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
    posterior = summarise(atoms, modes, draws, slots.presence, slots.centres, weights["evenness"])
    if len(atoms.norms) > n_sources:
        return posterior
    return posterior._replace(blur_mm=slots.blur_mm, offsets_mm=slots.offsets_mm)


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
        first, 0, 1.5 * jnp.tanh(perceptron(weights["noise"], features) / 1.5)
    )
    background = (jnp.where(first, 0, background) + 0.03) * jnp.exp(2 * more_background)
    return level * jnp.exp(more_level) * (1 + background * atoms.power), features
