"""Solvers that try one source at a time."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from esi_jax.head import Head
from esi_jax.head.geometry import mirror_images
from esi_jax.solvers.common import (
    Estimate,
    Sensors,
    Solver,
    blocks_power,
    by_source,
    condensed,
    solver,
    with_exact_products,
)
from esi_jax.support.errors import require_choice, require_count, require_number

MOST_DIPOLES = 5
JACOBI_SWEEPS = 5  # three rows are orthogonal to float32's precision after four
FAINTEST = 1e-3  # of a field's norm; less is what float32 leaves of one that is projected out


@with_exact_products
def lcmv_filters(
    head: Head, reg: int | float | None = None, pick_ori: str = "max-power"
) -> Callable[[Sensors], Float[Array, "columns channels"]]:
    """`lcmv`'s W for a recording."""
    if reg is not None:
        require_number("reg", reg, 1e-6)
    require_choice("pick_ori", pick_ori, ["max-power", "vector"])
    fields = by_source(head.lead_field, head)
    gram = jnp.einsum("csa,csb->sab", fields, fields)
    # Leave out the directions that no sensor sees, such as radial ones in MEG.
    fields = jnp.einsum("csa,sab->csb", fields, blocks_power(gram, 0.0)).reshape(len(fields), -1)

    def design(sensors: Sensors) -> Float[Array, "columns channels"]:
        n_channels, n_times = sensors.shape
        covariance = sensors @ sensors.T / n_times
        loading = (reg or 0.05) * jnp.diag(covariance).mean() + 1e-12
        loading += max(2 * n_channels / n_times - 1, 0) if reg is None else 0
        covariance += loading * jnp.eye(n_channels)
        filters = jnp.linalg.solve(covariance, fields)
        left, sizes, right = _row_svd(by_source(filters, head).transpose(1, 2, 0))
        largest = sizes.max(1, keepdims=True)
        is_seen = sizes > 1e-6 * largest
        right *= is_seen[..., None]
        if pick_ori == "vector" or head.n_orientations == 1:
            return (left @ right).reshape(-1, n_channels)
        # The rows of `right` span a source's filters of unit noise gain, one for each orientation.
        mix = jnp.linalg.eigh(right @ covariance @ right.mT)[1][..., -1:]
        direction = left @ (mix * jnp.where(is_seen, largest / sizes, 0)[..., None])
        direction /= jnp.linalg.norm(direction, axis=1, keepdims=True) + 1e-30
        return (direction * (mix.mT @ right)).reshape(-1, n_channels)

    return design


def _row_svd(rows: Float[Array, "sources few channels"]) -> tuple[Array, Array, Array]:
    """Return U, s and Vᵀ of all sources at once, in any order, by Jacobi's rotations of the rows.

    A GPU would factor these one by one, and squaring them would lose a strong source's direction.
    """
    count, width = rows.shape[1:]

    def sweep(_: Array, both: Array) -> Array:
        own = list(both.swapaxes(0, 1))
        for i, j in itertools.combinations(range(count), 2):
            a, b = own[i][:, :width], own[j][:, :width]
            gap = (a**2).sum(1, keepdims=True) - (b**2).sum(1, keepdims=True)
            product = (a * b).sum(1, keepdims=True)
            angle = jnp.arctan2(jnp.where(gap < 0, -2, 2) * product, jnp.abs(gap)) / 2
            cos, sin = jnp.cos(angle), jnp.sin(angle)
            own[i], own[j] = cos * own[i] + sin * own[j], cos * own[j] - sin * own[i]
        return jnp.stack(own, 1)

    turns = jnp.broadcast_to(jnp.eye(count), (len(rows), count, count))
    both = jax.lax.fori_loop(0, JACOBI_SWEEPS, sweep, jnp.concatenate([rows, turns], 2))
    sizes = jnp.linalg.norm(both[..., :width], axis=2)
    return both[..., width:].mT, sizes, both[..., :width] / (sizes[..., None] + 1e-30)


@solver(
    "an LCMV beamformer (Van Veen et al., 1997)",
    unit="pseudo-z",
    spatial_filters=lcmv_filters,
    picks_orientation=True,
)
def lcmv(head: Head, reg: int | float | None = None, pick_ori: str = "max-power") -> Solver:
    """The unit-noise-gain beamformer, W = (Lᵀ C⁻² L)^(−1/2) Lᵀ C⁻¹ (Van Veen et al. 1997).

    C is the recording's own XXᵀ/T plus `reg` times its mean eigenvalue, as in MNE, whose 0.05 is
    the default. With under two samples a channel such a filter cancels the very source it looks
    for. Only then, and unless `reg` is given, 2 × channels/samples − 1 times the noise's
    covariance is added too.

    A free source takes the one orientation with the most power (Sekihara et al. 2004), as under
    MNE's `pick_ori`. `vector` keeps all three, whose noise can then outweigh a weak source.
    """
    filters = lcmv_filters(head, reg, pick_ori)
    return lambda sensors: filters(sensors) @ sensors


@solver("a single-dipole scan (Scherg, 1990)")
def dipole_scan(head: Head) -> Solver:
    """The single dipole that leaves the least residual variance (Scherg 1990), in A·m."""
    fields = by_source(head.lead_field, head)
    root = blocks_power(jnp.einsum("csa,csb->sab", fields, fields), -0.5)
    bases = jnp.einsum("sab,csb->sac", root, fields)

    def solve(sensors: Sensors) -> Estimate:
        fits = bases @ sensors
        best = (fits**2).sum((1, 2)).argmax()
        moments = jnp.zeros_like(fits).at[best].set(root[best] @ fits[best])
        return moments.reshape(-1, sensors.shape[1])

    return solve


@solver("a mirrored pair of dipoles (Scherg and von Cramon, 1985)", picks_orientation=True)
def dipole_pair(head: Head, nearest_mm: int | float = 20) -> Solver:
    """The source and its mirror site that together leave the least residual variance, in A·m.

    The two have their own orientations and time courses. Pairs under `nearest_mm` apart are left
    out, since two nearly equal fields would fit the noise with opposite currents.
    """
    require_number("nearest_mm", nearest_mm)
    fields, positions = by_source(head.lead_field, head).swapaxes(0, 1), head.positions
    images = mirror_images(positions, positions)
    twins = ((positions**2).sum(1) - 2 * images @ positions.T).argmin(1)
    is_apart = jnp.linalg.norm(positions - positions[twins], axis=1) >= nearest_mm
    pairs = jnp.concatenate([fields, fields[twins]], 2)
    root = blocks_power(pairs.mT @ pairs, -0.5)
    bases = root @ pairs.mT

    def solve(sensors: Sensors) -> Estimate:
        best = (((bases @ condensed(sensors)) ** 2).sum((1, 2)) * is_apart).argmax()
        both = (root[best] @ bases[best] @ sensors).reshape(2, head.n_orientations, -1)
        moments = jnp.zeros((head.n_sources, *both.shape[1:]))
        return moments.at[jnp.array([best, twins[best]])].add(both).reshape(-1, sensors.shape[1])

    return solve


@solver("RAP-MUSIC (Mosher and Leahy, 1999)")
def rap_music(head: Head, n_dipoles: int | None = None) -> Solver:
    """Dipoles whose fields lie in the data's signal subspace (Mosher and Leahy 1999), in A·m.

    Each is the one with the largest subspace correlation once those before it are projected out,
    as in MNE, and their time courses are a least-squares fit. Without `n_dipoles` there is one for
    each singular value above the noise's largest, from one to five.
    """
    if n_dipoles is not None:
        require_count("n_dipoles", n_dipoles)
        require_number("n_dipoles", n_dipoles, 1, head.n_channels - 1)
    fields = by_source(head.lead_field, head).swapaxes(0, 1)
    floor = FAINTEST * jnp.linalg.norm(fields, axis=(1, 2))[:, None]

    def solve(sensors: Sensors) -> Estimate:
        patterns, sizes, _ = jnp.linalg.svd(sensors, full_matrices=False)
        most = min(n_dipoles or MOST_DIPOLES, len(sizes))
        edge = sum(size**0.5 for size in sensors.shape) + 1
        count = n_dipoles or jnp.maximum((sizes > edge).sum(), 1)
        is_used = jnp.arange(most) < count
        subspace = patterns[:, :most] * is_used

        def find(turn: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
            away, sources, directions = found
            left = away @ fields
            powers, axes = jnp.linalg.eigh(left.mT @ left)
            axes *= jnp.where(powers > floor**2, jax.lax.rsqrt(powers), 0)[:, None]
            overlaps = (left @ axes).mT @ subspace
            correlations, mixes = jnp.linalg.eigh(overlaps @ overlaps.mT)
            best = correlations[:, -1].argmax()
            direction = axes[best] @ mixes[best, :, -1]
            pattern = left[best] @ direction
            direction *= is_used[turn] / (jnp.linalg.norm(direction) + 1e-30)
            away -= jnp.outer(pattern, pattern)
            return away, sources.at[turn].set(best), directions.at[turn].set(direction)

        empty = (jnp.zeros(most, int), jnp.zeros((most, head.n_orientations)))
        _, sources, directions = jax.lax.fori_loop(0, most, find, (jnp.eye(len(sensors)), *empty))
        courses = jnp.linalg.lstsq(jnp.einsum("kco,ko->ck", fields[sources], directions), sensors)[
            0
        ]
        moments = jnp.zeros((head.n_sources, head.n_orientations, sensors.shape[1]))
        moments = moments.at[sources].add(directions[..., None] * courses[:, None])
        return moments.reshape(-1, sensors.shape[1])

    return solve
