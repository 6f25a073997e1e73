"""EEG lead fields of a three-layer head, by the boundary element method.

This is MNE's method (linear collocation with an isolated skull; de Munck 1992, Hämäläinen and
Sarvas 1989), and a test holds it to MNE's result. It is written with whole-array products because
every digitised head needs a solution of its own, for which MNE takes ten times as long.
"""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from esi_jax.head.anatomy import SOFT_CONDUCTIVITY, Mesh
from esi_jax.head.geometry import Points, mesh_edges, nearest_on_mesh, unit

CHUNK = 64  # rows at a time, which keeps the work in the processor's cache


class Boundaries(NamedTuple):
    """Inner skull, outer skull and scalp, and what their shapes alone determine.

    Attributes:
        angles: The solid angle, over 4π, under which each vertex sees each one's hat function.
    """

    meshes: Sequence[Mesh]
    angles: Float[np.ndarray, "vertices vertices"]


def boundaries(meshes: Sequence[Mesh]) -> Boundaries:
    """`meshes` go from the inside out, with their triangles wound outwards."""
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(min(os.cpu_count() or 1, 9)) as pool:
        rows = [[pool.submit(_solid_angles, seeing, seen) for seen in meshes] for seeing in meshes]
    return Boundaries(meshes, np.block([[x.result() for x in row] for row in rows]) / (4 * np.pi))


def eeg_gain(
    head: Boundaries, skull_conductivity: float, electrodes: Points, sources: Points
) -> Float[np.ndarray, "electrodes sources 3"]:
    """In V for each A·m, from positions in mm. Electrodes are projected onto the scalp."""
    transfer = _transfer(head, skull_conductivity, electrodes)
    vertices = np.vstack([mesh.points for mesh in head.meshes])
    weights = np.vstack([transfer, *(transfer * axis for axis in vertices.T)])
    gains = []
    for part in np.array_split(sources, len(sources) // 512 + 1):
        distances = cdist(vertices, part)
        sums = (weights @ (1 / (distances * distances * distances))).reshape(4, len(transfer), -1)
        gains.append(np.moveaxis(sums[1:], 0, 2) - sums[0, ..., None] * part)
    return np.concatenate(gains, 1) * 1e6 / (4 * np.pi)


def _transfer(
    head: Boundaries, skull: float, electrodes: Points
) -> Float[np.ndarray, "electrodes vertices"]:
    """From a source's potentials in a boundless medium of 1 S/m to those at the electrodes."""
    soft, sizes = SOFT_CONDUCTIVITY, [len(mesh.points) for mesh in head.meshes]
    inside, outside = np.repeat([[soft, skull, soft], [skull, soft, 0]], sizes, axis=1)
    mean = (inside + outside) / 2
    # The constant pins the potential's free offset.
    system = np.eye(sum(sizes)) - head.angles * (inside - outside) / mean[:, None] + 1 / sum(sizes)
    readout = np.zeros((len(electrodes), sum(sizes)))
    corners, shares = nearest_on_mesh(electrodes, *head.meshes[2])
    np.put_along_axis(readout, sum(sizes[:2]) + corners, shares, axis=1)
    transfer = np.linalg.solve(system.T, readout.T).T / mean
    if skull > 0.1 * soft:
        return transfer
    # Behind a poor conductor, solve for the brain alone first, and then only for what leaks out.
    brain = sizes[0]
    alone = np.eye(brain) - 2 * head.angles[:brain, :brain] + 1 / brain
    transfer[:, :brain] -= 2 * np.linalg.solve(alone.T, transfer[:, :brain].T).T
    return transfer * skull / soft


def _solid_angles(seeing: Mesh, seen: Mesh) -> Float[np.ndarray, "seeing seen"]:
    """∫ φₖ dΩ = φₖ(p) Ω − h Σₑ (∇φₖ · mₑ) ∫ₑ dl / r over each triangle.

    p is the viewpoint's foot on the triangle's plane, h its depth below that plane, and mₑ the
    outward normal of edge e within it.
    """
    points, triangles = seen
    corners = points[triangles].transpose(1, 0, 2)
    sides = np.roll(corners, -2, 0) - np.roll(corners, -1, 0)  # each opposite its corner
    lengths, crosses = np.linalg.norm(sides, axis=2), np.cross(sides[0], sides[1])
    normals, double_areas = unit(crosses), np.linalg.norm(crosses, axis=1)
    slopes = np.cross(normals, sides) / double_areas[:, None]
    leaks = np.einsum("ktx,etx->ket", slopes, -unit(slopes))
    gather = sparse.csr_array(
        (np.ones(triangles.size), (triangles.T.ravel(), np.arange(triangles.size)))
    )
    blocks = []
    for views in np.array_split(seeing.points, len(seeing.points) // CHUNK + 1):
        r = cdist(views, points)[:, triangles.T].transpose(1, 0, 2)
        ends = [(r[(k + 1) % 3], r[(k + 2) % 3]) for k in range(3)]
        depth = (corners[0] * normals).sum(1) - views @ normals.T
        spread = r[0] * r[1] * r[2] + sum(
            r[k] * (a * a + b * b - lengths[k] ** 2) / 2 for k, (a, b) in enumerate(ends)
        )
        angle = 2 * np.arctan2(depth * double_areas, spread)
        logs = [
            np.log((a + b + length) / np.maximum(a + b - length, 1e-12))
            for (a, b), length in zip(ends, lengths, strict=True)
        ]
        parts = [
            (1 + views @ slopes[k].T - (slopes[k] * corners[k]).sum(1)) * angle
            - depth * sum(leak * log for leak, log in zip(leaks[k], logs, strict=True))
            for k in range(3)
        ]
        blocks.append((gather @ (np.hstack(parts) * np.tile(r.all(0), 3)).T).T)
    angles = np.vstack(blocks)
    return _with_own_angle(angles, seen) if seeing is seen else angles


def _with_own_angle(angles: np.ndarray, mesh: Mesh) -> np.ndarray:
    """A smooth surface fills half of its own view. What the flat triangles around a vertex miss of
    that goes half to the vertex and half to its neighbours."""
    missed = 2 * np.pi - angles.sum(1)
    edges = mesh_edges(mesh.triangles)
    here, there = np.concatenate([edges, edges[:, ::-1]]).T
    angles[here, there] += (missed / 2 / np.bincount(here))[here]
    return angles + np.diag(missed / 2)
