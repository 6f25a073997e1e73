"""A dictionary of patches and the evidence for each, behind LeadNet and the patch posterior.

An atom is the unit-norm field g of one patch. Given other patches with fields U, the data have
covariance Σ = N + U Uᵀ, and all that matters about a new atom is z = gᵀΣ⁻¹g and q = ‖gᵀΣ⁻¹Y‖².
Everything works in the lead field's leading singular vectors, where the noise N is diagonal. Time
and memory are linear in the number of sources.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from esi_jax.head import Head
from esi_jax.simulate.patches import patch_profile
from esi_jax.support.arrays import Array, namespace
from esi_jax.support.compiling import exact

# (area, taper). Flat patches step by about one source of a 1,024-parcel cortex.
SHAPES = np.array(
    [(0, 0), *((1.25 * n, 0) for n in range(2, 17)), (6, 2), (13, 2), (24, 2), (45, 2)], "f"
)
COMPONENTS = 64


class Atoms(NamedTuple):
    """`fields` has the atoms of every shape at every source, shape by shape, on its last axis.

    Attributes:
        basis: From the channels to the components.
        power: The lead field's power in each component, with a mean of 1.
        norms: Each atom's norm before it was scaled to 1.
        squares: The fields squared, kept for speed when orientations are fixed.
    """

    head: Head
    basis: Float[Array, "components channels"]
    power: Float[Array, "components"]
    fields: Float[Array, "components orientations atoms"]
    norms: Float[Array, "atoms"]
    squares: Float[Array, "components atoms"] | None


class Evidence(NamedTuple):
    """z and q for every atom, along the direction that suits it best."""

    z: Float[Array, "atoms"]
    q: Float[Array, "atoms"]
    directions: Float[Array, "orientations atoms"]


@exact
def build_atoms(head: Head, dipoles: bool = False) -> Atoms:
    """With `dipoles`, of the first shape alone: on another brain's folds no extent can be told."""
    xp = namespace(head)
    n_shapes = 1 if dipoles else len(SHAPES)
    power, vectors = xp.linalg.eigh(head.lead_field @ head.lead_field.T)
    power, basis = xp.maximum(power[::-1][:COMPONENTS], 0), vectors.T[::-1][:COMPONENTS]
    columns = (head.lead_field.T @ basis.T).reshape(head.n_sources, -1)

    def around(source: Int[Array, ""]) -> Float[Array, "shapes values"]:
        indices = xp.arange(n_shapes) * head.n_sources + source
        return profiles(head, indices) @ columns[head.nearest[source]]

    fields = columns if dipoles else xp.map(around, xp.arange(head.n_sources), batch_size=128)
    fields = fields.reshape(head.n_sources, n_shapes, head.n_orientations, -1).transpose(3, 2, 1, 0)
    fields = fields.reshape(len(basis), head.n_orientations, -1)
    norms = xp.sqrt((fields**2).sum((0, 1)))
    norms = xp.maximum(norms, 1e-4 * norms.mean())
    fields /= norms
    squares = fields[:, 0] ** 2 if head.n_orientations == 1 else None
    return Atoms(head, basis, power / power.mean(), fields, norms, squares)


def profiles(head: Head, indices: Int[Array, "picked"]) -> Float[Array, "picked reach"]:
    """The amplitudes of these atoms' patches, along their centres' rows of `head.nearest`."""
    xp = namespace(head, indices)
    shapes, centres = xp.divmod(indices, head.n_sources)
    area, taper = xp.asarray(SHAPES)[shapes].T
    return patch_profile(
        head.areas[head.nearest[centres]], head.nearest_mm[centres], area[:, None], taper[:, None]
    )


def grams(
    atoms: Atoms, noise: Float[Array, "components"]
) -> Float[Array, "orientations orientations atoms"]:
    """gᵀN⁻¹g for every atom. It changes only when the noise does."""
    xp = namespace(atoms.fields, noise)
    if atoms.squares is not None:
        return ((1 / noise)[None] @ atoms.squares)[None]
    rows = list(atoms.fields.swapaxes(0, 1))
    return xp.stack([xp.stack([(1 / noise) @ (a * b) for b in rows]) for a in rows])


def explained_away(
    others: Float[Array, "components others"], noise: Float[Array, "components"]
) -> Float[Array, "components others"]:
    """W such that Σ⁻¹ = N⁻¹ − W Wᵀ.

    Gram-Schmidt on [N^(−1/2) U; I], which stays accurate when two patches nearly coincide.
    """
    xp = namespace(others, noise)
    root = xp.sqrt(noise)[:, None]
    columns = list(xp.concatenate([others / root, xp.eye(others.shape[1])]).T)
    for done in range(len(columns)):
        columns[done] *= xp.rsqrt((columns[done] ** 2).sum())
        if later := columns[done + 1 :]:
            rest = xp.stack(later)
            columns[done + 1 :] = (
                rest - (rest * columns[done]).sum(1, keepdims=True) * columns[done]
            )
    return xp.stack(columns, 1)[: len(noise)] / root


def weigh(
    away: Float[Array, "components others"],
    noise: Float[Array, "components"],
    values: Float[Array, "components k"],
) -> Float[Array, "components k"]:
    """Σ⁻¹ times `values`."""
    return values / noise[:, None] - away @ (away.T @ values)


def scan(
    atoms: Atoms,
    gram: Float[Array, "orientations orientations atoms"],
    away: Float[Array, "components others"],
    weighed_data: Float[Array, "components modes"],
) -> Evidence:
    """The evidence for every atom, from one product with the dictionary."""
    xp = namespace(gram, away)
    n_components, n_orientations, _ = atoms.fields.shape
    rows = xp.concatenate([weighed_data, away], 1).T @ atoms.fields.reshape(n_components, -1)
    rows = rows.reshape(len(rows), n_orientations, -1)
    # Sums over lists fuse into one loop over the atoms; a reduction would be far slower.
    matches, overlaps = list(rows[: weighed_data.shape[1]]), list(rows[weighed_data.shape[1] :])
    left = gram - sum(overlap[:, None] * overlap for overlap in overlaps)
    floor = 1e-4 * xp.trace(gram) + 1e-20
    if n_orientations == 1:
        q = sum(match[0] ** 2 for match in matches)
        return Evidence(xp.maximum(left[0, 0], 0) + floor, xp.asarray(q), xp.ones_like(gram[0]))
    left += 10 * floor * xp.eye(3)[..., None]
    power = xp.asarray(sum(match[:, None] * match for match in matches))
    directions = _best_directions(left, power)
    z, q = ((directions * _times(matrix, directions)).sum(0) for matrix in (left, power))
    return Evidence(xp.maximum(z, floor), xp.maximum(q, 0), directions)


def _times(
    matrix: Float[Array, "3 3 atoms"], vector: Float[Array, "3 atoms"]
) -> Float[Array, "3 atoms"]:
    return matrix[:, 0] * vector[0] + matrix[:, 1] * vector[1] + matrix[:, 2] * vector[2]


def _best_directions(
    z: Float[Array, "3 3 atoms"], q: Float[Array, "3 3 atoms"]
) -> Float[Array, "3 atoms"]:
    """Maximise dᵀQd / dᵀZd by power iteration. The adjugate stands in for Z⁻¹."""
    xp = namespace(z)
    z, q = z / xp.trace(z), q / (xp.trace(q) + 1e-30)
    adjugate = xp.stack([xp.cross(z[(row + 1) % 3], z[(row + 2) % 3], axis=0) for row in range(3)])
    directions = xp.ones_like(z[0]) * xp.array([1.0, 0.6, 0.3])[:, None]
    for _ in range(3):
        directions = _times(adjugate, _times(q, directions))
        directions /= xp.abs(directions).max(0) + 1e-30
    return directions * xp.rsqrt((directions**2).sum(0) + 1e-30)


def log_bayes_factor(
    evidence: Evidence, variance: Float[Array, ""], modes: Float[Array, ""]
) -> Float[Array, "atoms"]:
    """For adding an atom whose time course is Gaussian, with `variance` in each of `modes`."""
    xp = namespace(evidence)
    spread = 1 + variance * evidence.z
    factor = variance * evidence.q / spread - modes * xp.log(spread)
    if len(evidence.directions) > 1:  # the price of choosing two angles
        factor -= 2 * xp.log(2 + evidence.q / evidence.z)
    return factor / 2


def over_shapes(values: Float[Array, "shapes sources"]) -> Float[Array, "sources"]:
    """The largest value at each source. XLA's own reduction is ten times slower on a CPU."""
    xp = namespace(values)
    return functools.reduce(xp.maximum, list(values))


def best_atom(values: Float[Array, "shapes sources"]) -> Int[Array, ""]:
    centre = over_shapes(values).argmax()
    return values[:, centre].argmax() * values.shape[1] + centre


def at_quantiles(
    odds: Float[Array, "shapes sources"], quantiles: Float[Array, "picked"]
) -> Int[Array, "picked"]:
    """The atoms at these quantiles of a distribution: first the centre, then the shape."""
    xp = namespace(odds, quantiles)
    by_centre = xp.ones(len(odds)) @ odds
    totals = xp.cumsum(by_centre)
    targets = quantiles * totals[-1]
    centres = xp.minimum(xp.searchsorted(totals, targets), len(totals) - 1)
    within = xp.cumsum(odds[:, centres], 0)
    shapes = (within < targets - totals[centres] + by_centre[centres]).sum(0)
    return xp.minimum(shapes, len(odds) - 1) * len(totals) + centres


def fields_of(
    atoms: Atoms, indices: Int[Array, "picked"], directions: Float[Array, "orientations picked"]
) -> Float[Array, "components picked"]:
    return (atoms.fields[:, :, indices] * directions).sum(1)
