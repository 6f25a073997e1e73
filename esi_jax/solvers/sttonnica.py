"""Spatio-temporal tomographic non-negative ICA (Valdés-Sosa et al. 2009)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from esi_jax.head import Head
from esi_jax.solvers.common import (
    Estimate,
    Sensors,
    Solver,
    by_source,
    condensed,
    laplacian,
    solver,
)
from esi_jax.support.errors import require, require_count, require_number

Maps = Float[Array, "sources components"]
Fields = Float[Array, "channels sources"]


@solver("STTONNICA (Valdés-Sosa et al., 2009)")
def sttonnica(
    head: Head,
    components: int = 3,
    sparsity: Sequence[int | float] = (0.03, 0.15),
    smoothness: int | float = 0.1,
    iterations: int = 150,
) -> Solver:
    """S = M G: non-negative, sparse, smooth maps M that do not overlap, and free time courses G.

    Re-implemented from the method's description. See `factorise` for the objective. Every number
    of maps up to `components` and every `sparsity` is fitted, and the lowest BIC wins. A free
    orientation is first fixed along the direction that best matches the data.
    """
    require_count("components", components)
    require_count("iterations", iterations)
    require_number("smoothness", smoothness)
    require(
        len(sparsity) > 0 and all(0 <= s < 1 for s in sparsity),
        "sparsity must list values in [0, 1)",
    )
    used = jnp.repeat(jnp.tri(components, dtype=bool), len(sparsity), axis=0)
    penalties = jnp.tile(jnp.array(sparsity, float), components)

    def solve(sensors: Sensors) -> Estimate:
        data = condensed(sensors)
        directions = _directions(head, data)
        fields = (by_source(head.lead_field, head) * directions).sum(-1)
        norms = jnp.maximum(jnp.linalg.norm(fields, axis=0), 1e-6)
        fields /= norms

        def candidate(mask: Bool[Array, "components"], penalty: Float[Array, ""]) -> tuple:
            maps, _ = factorise(head, fields, data, mask, penalty, smoothness, iterations)
            patterns = fields @ maps
            residual = data - patterns @ _courses(patterns, data)
            freedom = jnp.minimum((maps > 0).sum(0), len(data)).sum()
            freedom += (maps > 0).any(0).sum() * sensors.shape[1]
            return maps, (residual**2).sum() + jnp.log(sensors.size) * freedom

        maps, bic = jax.vmap(candidate)(used, penalties)
        best = maps[bic.argmin()]
        sources = best / norms[:, None] @ _courses(fields @ best, sensors)
        return (directions[..., None] * sources[:, None]).reshape(-1, sensors.shape[1])

    return solve


def factorise(
    head: Head,
    fields: Fields,
    data: Sensors,
    used: Bool[Array, "components"],
    sparsity: Float[Array, ""],
    smoothness: int | float,
    iterations: int,
) -> tuple[Maps, Float[Array, "iterations"]]:
    """Lower ½‖X − L M G‖² + Σₖ αₖ‖Mₖ‖₁ + ½ β tr(MᵀΔM), with rows of G of unit norm.

    Each iteration takes a projected gradient step on M with momentum, refits G, and keeps the
    result only if the objective fell. Non-negative maps are orthogonal exactly when no source is
    in two, so the projection keeps each source's largest entry. αₖ is `sparsity` times the
    weight that would empty map k. Returns M and the objective after each iteration.
    """
    courses = jnp.linalg.svd(data, full_matrices=False)[2][: len(used)]
    courses = jnp.pad(courses, ((0, len(used) - len(courses)), (0, 0)))
    matches = fields.T @ data @ courses.T
    courses *= jnp.where(matches.max(0) >= -matches.min(0), 1, -1)[:, None]
    weights = sparsity * jnp.abs(matches).max(0)
    curvature = (
        jnp.linalg.eigvalsh(fields @ fields.T)[-1] + 2 * smoothness * head.neighbours.shape[1]
    )

    def objective(maps: Maps, courses: Array) -> Float[Array, ""]:
        misfit = ((data - fields @ maps @ courses) ** 2).sum()
        return (misfit + smoothness * (maps * laplacian(maps, head)).sum()) / 2 + maps.sum(
            0
        ) @ weights

    def step(state: tuple, _: None) -> tuple[tuple, Array]:
        maps, previous, courses, cost, run, rate = state
        ahead = maps + run / (run + 3) * (maps - previous)
        slope = fields.T @ ((fields @ ahead @ courses - data) @ courses.T)
        slope += smoothness * laplacian(ahead, head) + weights
        trial = jnp.maximum(ahead - rate * slope, 0) * used
        trial *= jax.nn.one_hot(trial.argmax(1), len(used))
        patterns, new = fields @ trial, courses
        for k in range(len(used)):
            target = patterns[:, k] @ (data - patterns @ new.at[k].set(0))
            size = jnp.linalg.norm(target)
            new = new.at[k].set(jnp.where(size > 0, target / jnp.maximum(size, 1e-30), new[k]))
        trial_cost = objective(trial, new)
        accepted = (trial, maps, new, trial_cost, run + 1, rate * 1.1)
        rejected = (maps, maps, courses, cost, 0 * run, rate / 2)
        state = jax.tree.map(lambda a, b: jnp.where(trial_cost <= cost, a, b), accepted, rejected)
        return state, state[3]

    # Not `objective(empty)`: XLA's CPU product with a constant matrix can read stray memory.
    empty, empty_cost = jnp.zeros(matches.shape), (data**2).sum() / 2
    start = (empty, empty, courses, empty_cost, jnp.zeros(()), 1 / curvature)
    (maps, *_), costs = jax.lax.scan(step, start, length=iterations)
    return maps, costs


def _courses(
    patterns: Float[Array, "channels components"], data: Sensors
) -> Float[Array, "components times"]:
    gram = patterns.T @ patterns
    ridge = 1e-5 * jnp.diag(gram) + 1e-20
    return jnp.linalg.solve(gram + jnp.diag(ridge), patterns.T @ data)


def _directions(head: Head, data: Sensors) -> Float[Array, "sources orientations"]:
    if head.n_orientations == 1:
        return jnp.ones((head.n_sources, 1))
    strongest = jnp.linalg.svd(data, full_matrices=False)[0][:, 0]
    matches = (strongest @ head.lead_field).reshape(head.n_sources, -1)
    return matches / jnp.maximum(jnp.linalg.norm(matches, axis=1, keepdims=True), 1e-12)
