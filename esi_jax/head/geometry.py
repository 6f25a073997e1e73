"""Meshes and graphs: areas, neighbours, geodesic distances, parcels."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

Points = Float[np.ndarray, "points 3"]
Triangles = Int[np.ndarray, "triangles 3"]
Edges = Int[np.ndarray, "edges 2"]
Affine = Float[np.ndarray, "4 4"]


def unit(vectors: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 3"]:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def areas_and_normals(
    points: Points, triangles: Triangles
) -> tuple[Float[np.ndarray, "points"], Points]:
    """Each vertex's third of its triangles in cm² (points in mm), and its unit normal."""
    a, b, c = points[triangles].transpose(1, 0, 2)
    crosses = np.cross(b - a, c - a)
    areas, normals = np.zeros(len(points)), np.zeros(points.shape)
    for corner in triangles.T:
        np.add.at(areas, corner, np.linalg.norm(crosses, axis=1) / 600)
        np.add.at(normals, corner, crosses)
    return areas, unit(normals)


def distinct_edges(pairs: Int[np.ndarray, "pairs 2"]) -> Edges:
    """Each undirected edge once, without loops or ends numbered −1."""
    pairs = np.sort(pairs, axis=1)
    pairs = pairs[(pairs[:, 0] != pairs[:, 1]) & (pairs[:, 0] >= 0)].astype(np.int64)
    base = pairs.max(initial=0) + 1  # as one number, a pair sorts many times faster
    return np.stack(np.divmod(np.unique(pairs[:, 0] * base + pairs[:, 1]), base), 1)


def mesh_edges(triangles: Triangles) -> Edges:
    return distinct_edges(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))


def spacing(points: Points) -> float:
    """The typical distance from a point to the next, in mm."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2:
        return 10.0
    return float(np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1]))


def cloud_edges(points: Points) -> Edges:
    """Edges to the six nearest points: on a grid, those that share a face."""
    if len(points) < 2:
        return np.zeros((0, 2), int)
    _, nearest = KDTree(points).query(points, k=min(7, len(points)))
    return distinct_edges(np.stack([np.indices(nearest.shape)[0], nearest], -1).reshape(-1, 2))


def distance_graph(points: Points, edges: Edges) -> sparse.csr_array:
    # The floor keeps an edge between coincident points from being read as no edge.
    lengths = np.maximum(np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1), 1e-6)
    graph = sparse.csr_array((lengths, tuple(edges.T.astype(np.int32))), shape=(len(points),) * 2)
    return (graph + graph.T).tocsr()


def neighbour_table(graph: sparse.csr_array) -> Int[np.ndarray, "points degree"]:
    """Each point's neighbours, padded with the point itself."""
    degrees = np.diff(graph.indptr)
    table = np.tile(np.arange(len(degrees))[:, None], (1, max(degrees.max(), 1)))
    table[np.arange(table.shape[1]) < degrees[:, None]] = graph.indices
    return table


def nearest_table(
    graph: sparse.csr_array, areas: Float[np.ndarray, "points"], cover: float
) -> tuple[Int[np.ndarray, "points reach"], Float[np.ndarray, "points reach"]]:
    """For each point, its geodesically nearest points until their areas add up to `cover`.

    Any prefix of a row is a connected patch. Rows are padded with the point itself, at an
    infinite distance.
    """
    n_points = len(areas)
    rows: list[tuple[np.ndarray, np.ndarray]] = []
    radius = 2 * float(np.median(graph.data)) if graph.nnz else 1.0
    for start in range(0, n_points, 256):
        seeds = np.arange(start, min(start + 256, n_points))
        while True:
            distances = dijkstra(graph, indices=seeds, limit=radius)
            if radius > 100 or (np.isfinite(distances) @ areas >= cover).all():
                break
            radius *= 1.2
        for row in distances:
            found = np.flatnonzero(np.isfinite(row))
            found = found[np.argsort(row[found], kind="stable")]
            found = found[: np.searchsorted(np.cumsum(areas[found]), cover) + 1]
            rows.append((found, row[found]))
    nearest = np.tile(np.arange(n_points)[:, None], (1, max(len(found) for found, _ in rows)))
    nearest_mm = np.full(nearest.shape, np.inf, np.float32)
    for point, (found, lengths) in enumerate(rows):
        nearest[point, : len(found)], nearest_mm[point, : len(found)] = found, lengths
    return nearest, nearest_mm


def farthest_point_parcels(
    graph: sparse.csr_array, count: int, first: int
) -> Int[np.ndarray, "points"]:
    """Split a mesh into `count` connected parcels around geodesically farthest points."""
    distances = np.full(graph.shape[0], np.inf)
    parcels = np.zeros(graph.shape[0], int)
    seed = first
    for parcel in range(count):
        to_seed = dijkstra(graph, indices=seed, limit=distances[seed])
        parcels[to_seed < distances] = parcel
        distances = np.minimum(distances, to_seed)
        seed = int(distances.argmax())
    return parcels


def ray_lengths(
    origin: Float[np.ndarray, "3"], directions: Points, points: Points, triangles: Triangles
) -> Float[np.ndarray, "rays"]:
    """How far each ray from `origin` travels before it meets a mesh; infinite if it never does."""
    corners = (points[triangles] - origin).transpose(0, 2, 1)
    corners = corners[np.abs(np.linalg.det(corners)) > 1e-9]
    _, candidates = KDTree(unit(corners.sum(2))).query(directions, k=min(48, len(corners)))
    # A ray meets a triangle when it is a non-negative mix of the corners.
    weights = np.einsum("rkab,rb->rka", np.linalg.inv(corners)[candidates], directions)
    hits = (weights >= -1e-12).all(2)
    return np.where(hits, 1 / np.where(hits, weights.sum(2), 1), np.inf).min(1)


def nearest_on_mesh(
    targets: Points, points: Points, triangles: Triangles
) -> tuple[Int[np.ndarray, "targets 3"], Float[np.ndarray, "targets 3"]]:
    """The corners of the triangle nearest to each target, and the nearest point's share of each."""
    near = triangles[KDTree(points[triangles].mean(1)).query(targets, k=24)[1]]
    corners = points[near] - targets[:, None, None]
    spans = corners[..., 1:, :] - corners[..., :1, :]
    foot = np.linalg.solve(spans @ spans.mT, -spans @ corners[..., 0, :, None])[..., 0]
    options = [np.concatenate([1 - foot.sum(-1, keepdims=True), foot], -1)]
    for a, b in ((0, 1), (1, 2), (2, 0)):
        edge = corners[..., b, :] - corners[..., a, :]
        along = np.clip(-(corners[..., a, :] * edge).sum(-1) / (edge**2).sum(-1), 0, 1)[..., None]
        options.append((1 - along) * np.eye(3)[a] + along * np.eye(3)[b])
    shares = np.stack(options, 2)
    gaps = np.where((shares >= 0).all(-1), np.linalg.norm(shares @ corners, axis=-1), np.inf)
    triangle, option = np.divmod(gaps.reshape(len(targets), -1).argmin(1), len(options))
    each = np.arange(len(targets))
    return near[each, triangle], shares[each, triangle, option]


def fit_sphere(points: Points) -> tuple[Float[np.ndarray, "3"], float]:
    """The centre and radius of the least-squares sphere."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, (points**2).sum(1))[0][:3]
    return centre, float(np.linalg.norm(points - centre, axis=1).mean())


def similarity(points: Points, targets: Points, scaled: bool = True) -> Affine:
    """The rotation, shift and, if `scaled`, change of size that bring points to their targets."""
    own, theirs = points - points.mean(0), targets - targets.mean(0)
    affine = np.eye(4)
    affine[:3, :3] = Rotation.align_vectors(theirs, own)[0].as_matrix()
    affine[:3, :3] *= np.linalg.norm(theirs) / np.linalg.norm(own) if scaled else 1
    affine[:3, 3] = targets.mean(0) - affine[:3, :3] @ points.mean(0)
    return affine


def rescaled(affine: Affine, factor: float) -> Affine:
    """The same transform for coordinates that are multiplied by `factor`."""
    affine = affine.copy()
    affine[:3, 3] *= factor
    return affine


def nearest_seeds(
    graph: sparse.csr_array, seeds: Int[np.ndarray, "seeds"]
) -> Int[np.ndarray, "points"]:
    """For each point, the position in `seeds` of the geodesically nearest; −1 if none connects."""
    reached = dijkstra(graph, indices=seeds, min_only=True, return_predecessors=True)[2]
    positions = np.full(graph.shape[0], -1)
    positions[seeds] = np.arange(len(seeds))
    return np.where(reached >= 0, positions[np.maximum(reached, 0)], -1)


def local_axes(normals: Points) -> Float[np.ndarray, "points axes 3"]:
    """Three perpendicular directions at each point, of which the first is its normal."""
    across = unit(np.cross(normals, [0.01, 0.02, 1.0]))
    return np.stack([normals, across, np.cross(normals, across)], 1)


def aligned(points: Points, targets: Points) -> Affine:
    """The similarity that lays one cloud over another of like orientation, by closest points."""
    own, theirs = points - points.mean(0), targets - targets.mean(0)
    size = np.sqrt((theirs**2).mean() / (own**2).mean())
    affine, tree = np.diag([size, size, size, 1]), KDTree(targets)
    affine[:3, 3] = targets.mean(0) - size * points.mean(0)
    sparse_points = points[:: len(points) // 5000 + 1]
    for _ in range(30):
        moved = sparse_points @ affine[:3, :3].T + affine[:3, 3]
        affine = similarity(moved, targets[tree.query(moved)[1]], scaled=False) @ affine
    return affine


def mirror_images(points: Any, brain: Any) -> Any:
    """Of points × 3, across the midline of a brain's points. In NumPy or JAX, as they are."""
    across = brain[:, 0].min() + brain[:, 0].max()
    return points * np.array([-1, 1, 1], "f") + across * np.array([1, 0, 0], "f")
