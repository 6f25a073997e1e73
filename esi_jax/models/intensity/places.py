"""All that the network needs of a head, in shapes that do not depend on its channels.

It runs in JAX or in NumPy, wherever the head's arrays are.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from esi_jax.head import Head
from esi_jax.head.geometry import mirror_images
from esi_jax.head.sites import ORGANS, SITES, Kind
from esi_jax.support.arrays import Array, namespace

ANCHORS = 256
ANCHOR_MM = 8.0  # the σ of the Gaussian between a place and an anchor
NEIGHBOURHOODS_MM = (14.0, 28.0)  # and of those between anchors
RESOLUTION_MM = 32.0  # within which sources count as one
SITE_SHARE = 0.002  # of the prior, for each site off the cortex


class Places(NamedTuple):
    """The head's sources and sites. Places exchange messages through evenly spread anchors.

    Attributes:
        fields: In the leading components of the lead field, with a norm of 1 for each place.
        sizes: The norms that they had.
        mirrored: The fields of the mirror image of each place's current.
        power: Of all places' fields together in each component; 0 for those that only pad.
        shares: Each place's share of the brain, which is 0 where there can be no source.
        features: Of each place, whatever the data.
        summary: Of the whole head.
        to_anchors: Each row is a mean over an anchor's places.
        from_anchors: Each row is a mean over a place's anchors, and zero outside the brain.
        between_anchors: Means over two neighbourhoods, and over that of the mirror site.
        reach: Sums over the anchors that are too near to hold a source of their own.
        organs: Which of the eyes, the heart and the muscles each place belongs to.
    """

    fields: Float[Array, "components orientations places"]
    sizes: Float[Array, "places"]
    mirrored: Float[Array, "components orientations places"]
    power: Float[Array, "components"]
    shares: Float[Array, "places"]
    kinds: Int[Array, "places"]
    features: Float[Array, "places features"]
    summary: Float[Array, "numbers"]
    to_anchors: Float[Array, "anchors places"]
    from_anchors: Float[Array, "places anchors"]
    between_anchors: Float[Array, "3 anchors anchors"]
    reach: Float[Array, "anchors anchors"]
    organs: Float[Array, "places 3"]


def describe_head(
    head: Head, components: int
) -> tuple[Float[Array, "components channels"], Places]:
    """Return the basis that takes sensors to the components, and the head in those."""
    xp, count, own = namespace(head), head.n_sources, head.n_sources - head.n_sites
    kinds = xp.full(count, int(Kind.COMPACT)) if head.kinds is None else head.kinds
    is_own, in_brain = xp.arange(count) < own, kinds != Kind.NOT_BRAIN
    shares = xp.where(is_own, head.areas / head.areas[:own].sum(), SITE_SHARE) * (
        kinds != Kind.NONE
    )

    columns = head.lead_field.reshape(head.n_channels, count, -1).swapaxes(1, 2)
    basis = _leading_components(columns * xp.sqrt(shares) / _norms(columns), components)
    fields = xp.tensordot(basis, columns, 1)
    sizes = _norms(fields)
    power = (fields[..., :own] ** 2).sum(1) @ shares[:own]
    rank = basis.any(1).sum()
    power *= rank / power.sum()

    brain = head.positions[:own]
    images = mirror_images(head.positions, brain)
    twins = _squared_gaps(images, brain).argmin(1)
    mirrored = _mirrored(fields, head, twins) * is_own / sizes

    anchors = brain[_farthest_points(brain)]
    closeness = -_squared_gaps(head.positions, anchors) / (2 * ANCHOR_MM**2)
    gaps = _squared_gaps(anchors, anchors)
    near, far = (-gaps / (2 * scale**2) for scale in NEIGHBOURHOODS_MM)
    across = -_squared_gaps(mirror_images(anchors, brain), anchors) / (2 * ANCHOR_MM**2)
    to_anchors = xp.softmax(closeness.T + xp.log(shares * in_brain + 1e-30), axis=1)
    from_anchors = xp.softmax(closeness, axis=1) * in_brain[:, None]

    fields /= sizes
    gram = (fields[:, :, None] * fields[:, None]).sum(0)
    radii = xp.linalg.norm(head.positions - shares[:own] @ brain, axis=1)
    log_sizes = xp.log(sizes) - shares[:own] @ xp.log(sizes[:own])
    features = [
        xp.clip(log_sizes, -4, 4) * is_own,
        kinds == Kind.DEEP,
        kinds == Kind.NOT_BRAIN,
        xp.minimum(radii, 110) / 20 - 3,
        xp.minimum(xp.abs(head.positions - images)[:, 0], 140) / 50 - 1,
        4 * (gram**2).sum((0, 1)) - 2,  # how unevenly the orientations are seen
        xp.log((fields**2).sum(1).T @ power + 0.01) / 2,  # how like the others' its field is
    ]
    names = np.array([""] * own + [site.name for site in SITES[: head.n_sites]])
    roughness = (power**0.5).sum() / rank
    summary = [
        xp.log(rank / 24),
        4 * roughness - 3,
        head.n_orientations / 2 - 1,
    ]
    return basis, Places(
        fields,
        sizes,
        mirrored,
        power,
        shares,
        kinds,
        xp.stack([1.0 * x for x in features], 1),
        xp.stack([xp.asarray(x) for x in summary]),
        to_anchors,
        from_anchors,
        xp.softmax(xp.stack([near, far, across]), axis=2),
        xp.exp(-((gaps / RESOLUTION_MM**2) ** 2)),
        xp.asarray(np.float32(names[:, None] == ORGANS)),
    )


def _norms(fields: Float[Array, "rows orientations places"]) -> Float[Array, "places"]:
    squares = (fields**2).sum((0, 1))
    return namespace(fields).sqrt(squares + 1e-10 * squares.mean())


def _leading_components(
    fields: Float[Array, "channels orientations places"], count: int
) -> Float[Array, "components channels"]:
    xp, flat = namespace(fields), fields.reshape(len(fields), -1)
    powers, patterns = xp.linalg.eigh(flat @ flat.T)
    is_seen: Bool[Array, "channels"] = powers > 2e-6 * powers[-1]
    basis = (patterns * is_seen).T[::-1][:count]
    return xp.pad(basis, ((0, count - len(basis)), (0, 0)))


def _mirrored(fields: Any, head: Head, twins: Int[Array, "places"]) -> Any:
    """Return the field at each place's twin of the mirror image of that place's currents."""
    xp, at_twins = namespace(fields), fields[..., twins]
    if head.n_orientations == 1:  # the folds are taken to be mirrored themselves
        return at_twins
    flip = xp.asarray([-1.0, 1.0, 1.0])
    if head.axes is None:
        return at_twins * flip[:, None]
    turns = (head.axes * flip) @ head.axes[twins].swapaxes(1, 2)
    return (turns.transpose(1, 2, 0) * at_twins[:, None]).sum(2)


def _squared_gaps(first: Float[Array, "rows 3"], second: Float[Array, "columns 3"]) -> Array:
    return (first**2).sum(1)[:, None] + (second**2).sum(1) - 2 * first @ second.T


def _farthest_points(points: Float[Array, "points 3"]) -> Int[Array, "anchors"]:
    xp = namespace(points)

    def add(gaps: Array, _: None) -> tuple[Array, Array]:
        # Rounding must not choose among the equal distances of a grid.
        farthest = xp.round(gaps).argmax()
        return xp.minimum(gaps, ((points - points[farthest]) ** 2).sum(1)), farthest

    return xp.scan(add, ((points - points.mean(0)) ** 2).sum(1) + 1e5, length=ANCHORS)[1]
