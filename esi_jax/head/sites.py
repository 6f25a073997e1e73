"""Places off the cortex that can give a signal: deep in the brain, and outside it."""

import enum
from typing import NamedTuple


class Kind(enum.IntEnum):
    """Of a source. In a `Sample`, the compact and the widespread ones are part of the target."""

    NONE = 0
    COMPACT = 1
    WIDESPREAD = 2
    DEEP = 3
    NOT_BRAIN = 4


class Site(NamedTuple):
    """Parallel dipoles that act together, at rough MNI positions in mm."""

    name: str
    kind: Kind
    dipoles: tuple[tuple[int, int, int], ...]


def _deep(name: str, *places: tuple[int, int, int]) -> tuple[Site, ...]:
    sides = (("lh", -1), ("rh", 1))
    return tuple(
        Site(f"{name}-{side}", Kind.DEEP, ((sign * x, y, z),))
        for x, y, z in places
        for side, sign in sides
    )


DEEP = (
    *_deep("hippocampus", (27, -14, -20), (30, -29, -9)),
    *_deep("amygdala", (23, -3, -19)),
    *_deep("thalamus", (11, -18, 8)),
    *_deep("striatum", (25, 2, 0), (13, 12, 10)),
    *_deep("cerebellum", (32, -62, -36), (12, -60, -28), (20, -76, -34)),
    Site("brainstem", Kind.DEEP, ((0, -26, -26),)),
)
EYES = tuple(
    Site("eyes", Kind.NOT_BRAIN, ((-33, y, z), (33, y, z)))
    for y in (52, 62)
    for z in (-48, -38, -28)
)
HEART = tuple(
    Site("heart", Kind.NOT_BRAIN, (place,))
    for place in ((-30, 20, -300), (-30, -20, -380), (-20, 40, -240), (-10, -10, -200))
)
_TEMPLE_BROW_JAW_NECK = (
    *((70, 15, -10), (74, -10, 5), (35, 72, 10)),
    *((62, 20, -60), (35, -100, -45), (62, -65, -45)),
)
MUSCLES = tuple(
    Site("muscle", Kind.NOT_BRAIN, ((sign * x, y, z),))
    for x, y, z in _TEMPLE_BROW_JAW_NECK
    for sign in (-1, 1)
)
SITES = (*DEEP, *EYES, *HEART, *MUSCLES)
ORGANS = ("eyes", "heart", "muscle")
