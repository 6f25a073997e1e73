"""Pictures of meshes, drawn with no display and no OpenGL."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8
from PIL import Image, ImageDraw

from esi_jax.head import geometry
from esi_jax.head.anatomy import Mesh
from esi_jax.head.geometry import Points

Pixels = UInt8[np.ndarray, "rows columns 3"]
MARGIN = 6


class Camera(NamedTuple):
    """An orthographic view. `axes` point right, down and at the viewer, in pixels for each mm."""

    axes: Float[np.ndarray, "3 3"]
    origin: Float[np.ndarray, "3"]
    size: tuple[int, int]

    @classmethod
    def framing(cls, points: Points, towards: np.ndarray, size: tuple[int, int]) -> "Camera":
        """Seen from the direction `towards`, with z upward."""
        near = geometry.unit(np.asarray(towards, float)[None] + [0, -1e-3, 0])[0]
        right = geometry.unit(np.cross([0, 0, 1], near)[None])[0]
        axes = np.stack([right, np.cross(right, near), near], 1)
        turned = points @ axes
        low, high = turned.min(0), turned.max(0)
        scale = ((np.array(size) - 2 * MARGIN) / np.maximum(high - low, 1)[:2]).min()
        return cls(scale * axes, np.r_[size, 0] / 2 - scale * (low + high) / 2, size)

    def place(self, points: Points) -> Points:
        return points @ self.axes + self.origin


class Raster(NamedTuple):
    """For each pixel that a mesh covers, its triangle's corners and their weights there."""

    covered: Bool[np.ndarray, "rows columns"]
    corners: Int[np.ndarray, "pixels 3"]
    weights: Float[np.ndarray, "pixels 3"]
    light: Float[np.ndarray, "pixels"]

    @classmethod
    def of(cls, mesh: Mesh, camera: Camera) -> "Raster":
        placed = camera.place(mesh.points)
        outward = geometry.areas_and_normals(*mesh)[1]
        facing = outward @ geometry.unit(camera.axes.T)[2]
        front = mesh.triangles[facing[mesh.triangles].max(1) > -0.2]
        front = front[np.argsort(placed[front, 2].sum(1))]
        image = Image.new("I", camera.size, -1)
        pen = ImageDraw.Draw(image)
        for number, outline in enumerate(placed[front, :2].round().reshape(-1, 6).tolist()):
            pen.polygon(outline, number)
        seen = np.asarray(image)
        rows, columns = np.nonzero(seen >= 0)
        corners = front[seen[rows, columns]]
        x, y = placed[corners, 0] - columns[:, None], placed[corners, 1] - rows[:, None]
        areas = np.abs(x[:, [1, 2, 0]] * y[:, [2, 0, 1]] - x[:, [2, 0, 1]] * y[:, [1, 2, 0]]) + 1e-6
        weights = areas / areas.sum(1, keepdims=True)
        light = 0.55 + 0.45 * (np.abs(facing)[corners] * weights).sum(1)
        return cls(seen >= 0, corners, weights, light)

    def at_pixels(self, values: Float[np.ndarray, "vertices"]) -> Float[np.ndarray, "pixels"]:
        return np.einsum("pc,pc->p", values[self.corners], self.weights)

    def shaded(self, colours: Float[np.ndarray, "pixels 3"]) -> Pixels:
        image = np.full((*self.covered.shape, 3), 255, np.uint8)
        image[self.covered] = 255 * colours * self.light[:, None]
        return image

    def border(self, inside: Bool[np.ndarray, "pixels"], width: int) -> Bool[np.ndarray, "r c"]:
        region = np.zeros_like(self.covered)
        region[self.covered] = inside
        shifts = range(-width, width + 1)
        discs = [(a, b) for a in shifts for b in shifts if a * a + b * b <= width * width]
        return region & ~np.logical_and.reduce([np.roll(region, s, (0, 1)) for s in discs])


def with_dots(image: Pixels, places: Points, radius: float, colour: str, rim: str = "") -> Pixels:
    picture = Image.fromarray(image)
    pen = ImageDraw.Draw(picture)
    for x, y, _ in places:
        box = (x - radius, y - radius, x + radius, y + radius)
        pen.ellipse(box, colour, rim or colour, width=max(round(radius / 3), 1))
    return np.asarray(picture)
