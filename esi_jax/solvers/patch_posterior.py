"""The posterior over a few patches, by collapsed Gibbs sampling. It needs no training."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.patches import atoms as physics
from esi_jax.patches.atoms import SHAPES, Atoms
from esi_jax.patches.modes import Modes, find_modes, fit_noise
from esi_jax.patches.posterior import Draws, Posterior, summarise
from esi_jax.solvers.common import Sensors, solver
from esi_jax.support.compiling import exact
from esi_jax.support.errors import require_count, require_number

# A priori a patch is a dipole, flat or tapered in these shares, and any size is as likely.
_KINDS = (SHAPES[:, 0] > 0).astype(int) + (SHAPES[:, 1] > 0)
LOG_SHAPE_PRIOR = np.log(np.array([0.15, 0.7, 0.15])[_KINDS] / np.bincount(_KINDS)[_KINDS]).astype(
    "f"
)
LOG_ODDS_OF_A_PATCH = -3.0  # for each candidate; low, since the modes were chosen to fit the data
EARLY_BONUS = 10.0  # lets in patches that convince only together; later sweeps prune the rest


class Chain(NamedTuple):
    """One chain's patches. An empty candidate has a zero field."""

    indices: Int[Array, "*batch candidates"]
    directions: Float[Array, "*batch candidates orientations"]
    fields: Float[Array, "*batch candidates components"]


@solver(
    "a Bayesian posterior over cortical patches",
    gives_posterior=True,
    head_error_options=("dipoles", "field_error"),
)
def patch_posterior(
    head: Head,
    patches: int = 4,
    chains: int = 6,
    sweeps: int = 12,
    seed: int = 0,
    dipoles: bool = False,
    field_error: int | float = 0.0,
) -> Partial:
    """Each candidate in turn is redrawn or dropped given the others, its course integrated out.

    The noise is refitted to what the patches leave before every sweep. At first that is all of
    the data, which tempers the start. The second half of the sweeps is kept, and chains that
    ended in a far poorer mode than the best are left out. The result is a `Posterior`.

    Args:
        patches: The most patches there can be.
        seed: The same seed gives the same result.
        dipoles: Leave out the extended shapes, as on a template.
        field_error: The share of the data's amplitude that an inexact head cannot explain.
    """
    for name, value, least in (
        ("patches", patches, 1),
        ("chains", chains, 1),
        ("sweeps", sweeps, 2),
        ("seed", seed, 0),
    ):
        require_count(name, value, least)
    require_number("field_error", field_error, 0, 1)
    solve = _solver(patches, chains, sweeps, float(field_error))
    return Partial(
        solve,
        jax.jit(physics.build_atoms, static_argnums=1)(head, bool(dipoles)),
        jax.random.key(seed),
    )


@functools.cache  # the same function each time, so that JAX reuses its compiled code
def _solver(patches: int, chains: int, sweeps: int, field_error: float) -> functools.partial:
    return functools.partial(
        _solve, patches=patches, chains=chains, sweeps=sweeps, field_error=field_error
    )


@exact
def _solve(
    atoms: Atoms,
    key: PRNGKeyArray,
    sensors: Sensors,
    patches: int,
    chains: int,
    sweeps: int,
    field_error: float,
) -> Posterior:
    modes = find_modes(atoms, sensors)
    n_components, n_orientations, _ = atoms.fields.shape
    empty = Chain(
        jnp.zeros(patches, int),
        jnp.zeros((patches, n_orientations)),
        jnp.zeros((patches, n_components)),
    )

    def run(lots: Float[Array, "sweeps candidates 2"]) -> tuple:
        start = (empty, jnp.full(n_components, 1 + modes.variance / n_components))
        bonus = EARLY_BONUS * (jnp.arange(sweeps) < sweeps // 4)
        return jax.lax.scan(
            functools.partial(_sweep, atoms, modes, field_error), start, (lots, bonus)
        )[1]

    history = jax.vmap(run)(jax.random.uniform(key, (chains, sweeps, patches, 2)))
    states, filters, centres, scores = jax.tree.map(lambda x: x[:, sweeps // 2 :], history)
    # Chains in one mode differ by a few nats by chance, so only larger gaps count against one.
    behind = scores.mean(1).max() - scores.mean(1)
    weights = (
        jnp.repeat(jax.nn.softmax(-jnp.maximum(behind - 2, 0) / 2), scores.shape[1])
        / scores.shape[1]
    )
    states, filters, centres = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]), (states, filters, centres)
    )

    present = states.fields.any(2)
    candidates = _align(atoms, states.fields, scores.argmax())
    shares = jax.nn.one_hot(candidates, patches) * present[..., None]
    presence = weights @ shares.max(1)
    centres = jnp.einsum("n,nkj,nks->js", weights, shares, centres) + 1e-20
    flat = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]),
        (states.indices, states.directions, filters, weights[:, None] * present, candidates),
    )
    return summarise(
        atoms, modes, Draws(*flat), presence, centres / centres.sum(1, keepdims=True), 1.0
    )


def _sweep(
    atoms: Atoms,
    modes: Modes,
    field_error: float,
    carry: tuple[Chain, Array],
    inputs: tuple[Array, Array],
) -> tuple:
    (chain, noise), (lots, bonus) = carry, inputs
    n_sources, n_candidates = atoms.head.n_sources, len(lots)
    gram, spread = physics.grams(atoms, noise), jnp.sqrt(modes.variance)
    shape_prior = LOG_SHAPE_PRIOR if len(atoms.norms) > n_sources else np.zeros(1, "f")
    log_prior = shape_prior + LOG_ODDS_OF_A_PATCH + bonus - np.log(n_sources).astype("f")

    def redraw(chain: Chain, lot: Float[Array, "2"]) -> tuple[Chain, Float[Array, "sources"]]:
        """Replace the first candidate, and move it to the end."""
        away = physics.explained_away(
            spread * chain.fields.at[0].set(0)[min(1, n_candidates - 1) :].T, noise
        )
        evidence = physics.scan(atoms, gram, away, physics.weigh(away, noise, modes.data))
        logits = physics.log_bayes_factor(evidence, modes.variance, modes.weights.sum())
        logits = logits.reshape(-1, n_sources) + log_prior[:, None]
        top = physics.over_shapes(logits).max()
        odds = jnp.exp(logits - top)
        by_centre = jnp.ones(len(odds)) @ odds
        present = jax.nn.sigmoid(jnp.log(by_centre.sum()) + top)
        index = physics.at_quantiles(odds, lot[1:])[0]
        direction = evidence.directions[:, index] * (lot[0] < present)
        new = Chain(index, direction, atoms.fields[:, :, index] @ direction)
        chain = jax.tree.map(lambda old, x: jnp.concatenate([old[1:], x[None]]), chain, new)
        return chain, by_centre / by_centre.sum()

    chain, centres = jax.lax.scan(redraw, chain, lots)
    away = physics.explained_away(spread * chain.fields.T, noise)
    weighed = physics.weigh(away, noise, modes.data)
    precision = (chain.fields / noise) @ chain.fields.T + jnp.eye(n_candidates) / modes.variance
    filters = jnp.linalg.solve(precision, chain.fields / noise)
    log_volume = jnp.log(noise).sum() + jnp.linalg.slogdet(modes.variance * precision)[1]
    score = -((modes.data * weighed).sum() + modes.weights.sum() * log_volume) / 2
    score += chain.fields.any(1).sum() * (LOG_ODDS_OF_A_PATCH - np.log(n_sources))
    level, background = fit_noise(atoms, modes, noise[:, None] * weighed, field_error)
    return (chain, level * (1 + background * atoms.power)), (chain, filters, centres, score)


def _align(
    atoms: Atoms, fields: Float[Array, "states candidates components"], best: Int[Array, ""]
) -> Int[Array, "states candidates"]:
    """Candidates have no order across chains, so each takes the place of its best match."""
    balanced = fields / jnp.sqrt(atoms.power + 0.3)
    balanced /= jnp.linalg.norm(balanced, axis=2, keepdims=True) + 1e-20
    likeness = jnp.abs(balanced @ balanced[best].T)
    return jnp.where(fields[best].any(1), likeness, 0.3).argmax(2)
