"""Source spaces: where the sources are, what each stands for, and how MNE numbers them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.spatial import Delaunay

from esi_jax.head import anatomy, geometry
from esi_jax.head.geometry import Edges, Points
from esi_jax.support.cache import cached_arrays
from esi_jax.support.errors import require, require_count, require_number

N_VERTICES = 2 * anatomy.HEMISPHERE_VERTICES
GRID_REACH_MM = 120


class Grid(NamedTuple):
    """A cube of points around the origin, numbered with z running fastest.

    Attributes:
        reach: The points on each side of the origin.
        vertices: The numbers of those that are sources.
    """

    spacing_mm: float
    reach: int
    vertices: Int[np.ndarray, "sources"]


@dataclass(frozen=True)
class SourceSpace:
    """A set of sources, on the host.

    Attributes:
        kind: `surface`, `volume`, `discrete` or `mixed`, as in MNE.
        subject: The FreeSurfer subject, or empty.
        positions: In mm, in MRI coordinates.
        normals: The direction a source has when its orientation is fixed.
        areas: cm² on a surface, cm³ elsewhere.
        edges: Pairs of adjacent sources.
        vertices: MNE's number for each source within its part.
        part_sizes: Sources in each part (hemisphere or volume), in order.
        parcels: For each vertex of the full surfaces, left then right, the source that stands
            for it (−1 for none). Empty without surfaces.
        left_vertices: How many of those vertices are on the left.
        pooled: The sources are parcels of the template's cortex, not single dipoles.
        to_scanner: From these coordinates to those of the subject's MRI volume.
    """

    kind: str
    subject: str
    positions: Points
    normals: Points
    areas: Float[np.ndarray, "sources"]
    edges: Edges
    vertices: Int[np.ndarray, "sources"]
    part_sizes: Int[np.ndarray, "parts"]
    parcels: Int[np.ndarray, "full_vertices"] = field(default_factory=lambda: np.zeros(0, int))
    left_vertices: int = 0
    pooled: bool = False
    to_scanner: Float[np.ndarray, "4 4"] = field(default_factory=lambda: np.eye(4))

    @property
    def moments(self) -> Float[np.ndarray, "sources"]:
        """The dipole moment in A·m of a source whose value is 1.

        A parcel's value is a current density, so that equal values make a flat patch.
        """
        return self.areas / self.areas.mean() if self.pooled else np.ones(len(self.areas))

    @property
    def on_medial_wall(self) -> Bool[np.ndarray, "sources"]:
        """Those parcels of the template that are mostly wall. Of other spaces it is not known."""
        if not self.pooled:
            return np.zeros(len(self.areas), bool)
        used = self.parcels >= 0
        return np.bincount(self.parcels[used], anatomy.medial_wall()[used] - 0.5) > 0

    @property
    def grid(self) -> "Grid | None":
        """If these are the sources of a `brain_grid`."""
        if (self.kind, self.subject) != ("volume", "fsaverage") or len(self.areas) < 2:
            return None
        spacing = float(np.diff(np.unique(self.positions.round(4))).min())
        reach = int(GRID_REACH_MM // spacing)
        steps = np.rint(self.positions / spacing).astype(int) + reach
        numbers = steps @ (2 * reach + 1) ** np.array([2, 1, 0])
        is_own = (
            np.array_equal(self.vertices, np.arange(len(numbers))) and (np.diff(numbers) > 0).all()
        )
        return Grid(spacing, reach, numbers) if is_own and spacing > 2.99 else None

    def pooling(self) -> sparse.csr_array:
        """The matrix that sums the template vertices' lead fields into parcels, by area."""
        areas, _ = geometry.areas_and_normals(*anatomy.cortex())
        used = np.flatnonzero(self.parcels >= 0)
        entries = (areas[used] / self.areas.mean(), (used, self.parcels[used]))
        return sparse.csr_array(entries, shape=(N_VERTICES, len(self.areas)))


def cortex_parcels(count: int, seed: int = 0) -> SourceSpace:
    """The template cortex in `count` parcels of similar size. Each `seed` gives another mesh."""
    require_count("head.n_sources", count, minimum=2)
    require_count("head.mesh_seed", seed, minimum=0)
    require(count <= N_VERTICES, f"head.n_sources is {count}, but the template has {N_VERTICES}")
    if count == N_VERTICES:
        return cortex_regions(np.arange(count))

    def parcellate() -> dict[str, np.ndarray]:
        points, triangles = anatomy.cortex()
        graph = geometry.distance_graph(points, geometry.mesh_edges(triangles))
        return {"parcels": geometry.farthest_point_parcels(graph, count, seed % N_VERTICES)}

    return cortex_regions(cached_arrays(f"parcels-{count}-{seed}", parcellate)["parcels"])


def cortex_regions(labels: Int[np.ndarray, "template_vertices"]) -> SourceSpace:
    """One source for each label of the template's vertices, at the vertex nearest its centroid.

    Sources are numbered by that vertex, as MNE requires. Vertices labelled −1 are left out.
    """
    points, triangles = anatomy.cortex()
    areas, normals = geometry.areas_and_normals(points, triangles)
    used = np.flatnonzero(labels >= 0)
    _, regions = np.unique(labels[used], return_inverse=True)
    weights = sparse.csr_array((areas[used], (regions, np.arange(len(used)))))
    centroids = weights @ points[used] / weights.sum(1)[:, None]
    order = np.lexsort((np.linalg.norm(points[used] - centroids[regions], axis=1), regions))
    centres = used[order[np.unique(regions[order], return_index=True)[1]]]
    by_vertex = np.argsort(centres)
    parcels = np.full(N_VERTICES, -1)
    parcels[used] = np.argsort(by_vertex)[regions]
    centres = centres[by_vertex]
    return SourceSpace(
        kind="surface",
        subject="fsaverage",
        positions=points[centres],
        normals=geometry.unit(weights @ normals[used])[by_vertex],
        areas=weights.sum(1)[by_vertex],
        edges=geometry.distinct_edges(parcels[geometry.mesh_edges(triangles)]),
        vertices=centres % anatomy.HEMISPHERE_VERTICES,
        part_sizes=np.bincount(centres // anatomy.HEMISPHERE_VERTICES, minlength=2),
        parcels=parcels,
        left_vertices=anatomy.HEMISPHERE_VERTICES,
        pooled=True,
    )


def brain_grid(spacing_mm: float) -> SourceSpace:
    """A regular grid through the template's brain, at least 5 mm inside its skull."""
    require_number("the grid spacing in mm", spacing_mm, 3, 40)
    skull = anatomy.layers()["inner_skull"]
    axis = np.arange(-(GRID_REACH_MM // spacing_mm), GRID_REACH_MM // spacing_mm + 1) * spacing_mm
    grid = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), -1).reshape(-1, 3)
    grid = grid[Delaunay(skull.points).find_simplex(grid) >= 0]
    centre = skull.points.mean(0)
    to_skull = geometry.ray_lengths(centre, geometry.unit(grid - centre), *skull)
    return point_cloud(grid[np.linalg.norm(grid - centre, axis=1) < to_skull - 5], "fsaverage")


def point_cloud(positions: Points, subject: str, kind: str = "volume") -> SourceSpace:
    """Sources with no surface to follow.

    Where they need a fixed orientation, it points halfway between outward and around the
    vertical axis: a field that is smooth, and visible to both EEG and MEG.
    """
    centre = (positions.min(0) + positions.max(0)) / 2 if len(positions) else 0
    outward = geometry.unit(positions - centre + 0.1)
    return SourceSpace(
        kind=kind,
        subject=subject,
        positions=positions,
        normals=geometry.unit(outward + geometry.unit(np.cross([0, 0, 1], outward))),
        areas=np.full(len(positions), (geometry.spacing(positions) / 10) ** 3),
        edges=geometry.cloud_edges(positions),
        vertices=np.arange(len(positions)),
        part_sizes=np.array([len(positions)]),
    )
