"""The inflated cortex that a result is shown on: the template's, or the user's own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from esi_jax.anatomy.brain import Brain
from esi_jax.head import anatomy, geometry
from esi_jax.head.anatomy import HEMISPHERE_VERTICES, Mesh
from esi_jax.report.brain import is_template

MOST_VERTICES = 2**16  # what the interactive view can index
GAP_MM = 3.0
VERTICES_A_SMOOTHING = 130  # a finer mesh takes more rounds to unfold


class Cortex(NamedTuple):
    """Both hemispheres, the left one's vertices first.

    Attributes:
        owners: The source that stands for each vertex, or −1.
        depths: Positive in a sulcus.
        left: How many vertices are on the left.
        places: Each source's own vertex.
    """

    mesh: Mesh
    owners: Int[np.ndarray, "vertices"]
    depths: Float[np.ndarray, "vertices"]
    left: int
    places: Int[np.ndarray, "sources"]

    def painted(self, values: Float[np.ndarray, "sources"]) -> Float[np.ndarray, "vertices"]:
        return np.where(self.owners >= 0, values[self.owners], 0)

    def half(self, side: int) -> Mesh:
        triangles = self.mesh.triangles
        return Mesh(self.mesh.points, triangles[(triangles[:, 0] >= self.left) == side])

    def facing(self, source: int) -> tuple[int, Float[np.ndarray, "3"]]:
        """The hemisphere of a source, and the direction to see it from."""
        vertex = self.places[source]
        side, points = int(vertex >= self.left), self.mesh.points
        own = np.split(points, [self.left])[side]
        # The normal of an ellipsoid through it, which folds do not tilt.
        outward = (points[vertex] - (own.min(0) + own.max(0)) / 2) / np.ptp(own, axis=0) ** 2
        outward = geometry.unit(outward[None])[0]
        # Drawn toward the lateral or the medial view, which readers know their way around.
        return side, outward + np.array([np.copysign(0.6, outward[0]), 0, 0])


def cortex_of(brain: Brain) -> Cortex | None:
    """`None` where some sources are on no surface, or their mesh is not known."""
    space = brain.space
    sides = np.repeat([0, 1], space.part_sizes[:2]) if space.kind == "surface" else None
    if sides is None:
        return None
    if is_template(space):
        places = space.vertices + HEMISPHERE_VERTICES * sides
        mesh = _apart(anatomy.cortex("inflated"), HEMISPHERE_VERTICES)
        return Cortex(mesh, space.parcels, anatomy.sulcal_depth(), HEMISPHERE_VERTICES, places)
    if brain.own_src is None or not len(space.parcels):
        return None
    faces = [part["use_tris"] if part["nuse_tri"] else part["tris"] for part in brain.own_src]
    if any(triangles is None for triangles in faces):
        return None
    start = space.left_vertices
    kept, triangles = np.unique(np.vstack([faces[0], faces[1] + start]), return_inverse=True)
    if len(kept) > MOST_VERTICES:
        return None
    folded = Mesh(np.vstack([half.points for half in brain.halves])[kept], triangles.reshape(-1, 3))
    left = int(np.searchsorted(kept, start))
    places = np.searchsorted(kept, space.vertices + start * sides).clip(max=len(kept) - 1)
    points = smoothed(folded, folded.points, len(kept) // VERTICES_A_SMOOTHING)
    inward = smoothed(folded, folded.points, 4) - folded.points
    depths = smoothed(folded, (inward * geometry.areas_and_normals(*folded)[1]).sum(1), 2)
    mesh = _apart(Mesh(points, folded.triangles), left)
    return Cortex(mesh, space.parcels[kept], depths, left, places)


def smoothed(mesh: Mesh, values: np.ndarray, rounds: int) -> np.ndarray:
    """Each round, a vertex takes the mean of the triangles around it."""
    rows, columns = np.repeat(mesh.triangles, 3, 1).ravel(), np.tile(mesh.triangles, 3).ravel()
    shape = (len(mesh.points),) * 2
    mean = sparse.csr_array((1 / np.bincount(rows)[rows], (rows, columns)), shape)
    for _ in range(rounds):
        values = mean @ values
    return values


def _apart(mesh: Mesh, left: int) -> Mesh:
    points = mesh.points.copy()
    points[:left, 0] -= points[:left, 0].max() + GAP_MM / 2
    points[left:, 0] -= points[left:, 0].min() - GAP_MM / 2
    return Mesh(points, mesh.triangles)
