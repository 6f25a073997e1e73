"""LeadNet's rounds: refit the noise, then update each candidate in turn."""

from typing import Any

import jax
from jaxtyping import Float

from esi_jax.models.leadnet.candidate import Candidates, update_candidate
from esi_jax.models.leadnet.choices import Drawn
from esi_jax.models.leadnet.perceptron import perceptron
from esi_jax.patches import atoms as physics
from esi_jax.patches.atoms import Atoms
from esi_jax.patches.modes import MODES, Modes, fit_noise
from esi_jax.patches.posterior import Draws, Posterior, summarise
from esi_jax.support.arrays import Array, namespace
from esi_jax.support.compiling import exact

RECORDING_FEATURES = MODES + 10


@exact
def infer(
    weights: Any,
    atoms: Atoms,
    modes: Modes,
    patches: int,
    rounds: int,
    reads_courses: bool,
    choices: type[Drawn],
) -> Posterior:
    xp = namespace(modes, weights)
    n_components, n_sources = len(atoms.power), atoms.head.n_sources

    def one_round(
        weights: Any, candidates: Candidates, noise: Array, first: Array
    ) -> tuple[Candidates, Array, Draws]:
        noise, features = _refit_noise(weights, atoms, modes, candidates, noise, first)
        gram = physics.grams(atoms, noise)

        def update(candidates: Candidates, _: None) -> tuple[Candidates, tuple[Candidates, Draws]]:
            """Replace the first candidate, and move it to the end."""
            others = jax.tree.map(lambda x: x[1:], candidates)
            new, draws = update_candidate(
                weights, atoms, modes, others, noise, gram, features, first, reads_courses, choices
            )
            candidates = jax.tree.map(lambda x, y: xp.concatenate([x, y[None]]), others, new)
            return xp.stop_gradient(candidates), (new, draws)

        candidates, draws = xp.scan(update, candidates, length=patches)[1]
        return candidates, noise, draws

    # Rounds share their weights, so the gradient of the last is enough, at a third of the cost.
    shapes = ((2, n_components), (), (n_sources,), (), (), (3,), (MODES,))
    start = (
        Candidates(*(xp.zeros((patches, *shape)) for shape in shapes)),
        xp.ones(n_components),
    )
    frozen = xp.stop_gradient(weights)
    candidates, noise = xp.fori_loop(
        0,
        rounds - 1,
        lambda turn, state: one_round(frozen, state[0], state[1], turn == 0)[:2],
        start,
    )
    candidates, _, draws = one_round(weights, candidates, noise, xp.array(False))
    draws = draws._replace(candidates=xp.indices(draws.indices.shape)[0])
    draws = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws)
    posterior = summarise(
        atoms, modes, draws, candidates.presence, candidates.centres, weights["evenness"]
    )
    if len(atoms.norms) > n_sources:
        return posterior
    return posterior._replace(blur_mm=candidates.blur_mm, offsets_mm=candidates.offsets_mm)


def _refit_noise(
    weights: Any, atoms: Atoms, modes: Modes, candidates: Candidates, noise: Array, first: Array
) -> tuple[Float[Array, "components"], Float[Array, "features"]]:
    """The noise in each component, given what the candidates leave, and features of the fit."""
    xp = namespace(noise)
    away = physics.explained_away(candidates.fields.reshape(-1, len(noise)).T, noise)
    residual = noise[:, None] * physics.weigh(away, noise, modes.data)
    level, background = fit_noise(atoms, modes, residual)
    count, left = modes.weights.sum(), (residual**2).sum(1)
    strong = atoms.power > 1
    sizes = [
        *(modes.data**2).mean(0) / level,
        level,
        background,
        modes.level,
        xp.mean(left, where=strong) / count / level,
        xp.mean(left, where=~strong) / count,
        (residual[:, 0] ** 2).mean() / level,
        modes.spectrum.shape[1],
        (atoms.power > 0.01).sum(),
    ]
    features = (
        xp.append(
            xp.log1p(xp.nan_to_num(xp.array(sizes))),
            xp.array([count, candidates.presence.sum()]),
        )
        / 3
        - 0.5
    )
    # Before the first round all the signal is left, and would pass for diffuse activity.
    more_level, more_background = xp.where(
        first, 0, 1.5 * xp.tanh(perceptron(weights["noise"], features) / 1.5)
    )
    background = (xp.where(first, 0, background) + 0.03) * xp.exp(2 * more_background)
    return level * xp.exp(more_level) * (1 + background * atoms.power), features
