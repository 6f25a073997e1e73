"""A source space with the anatomy that is known around it."""

import functools
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import mne
import nibabel
import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.spatial import KDTree

from esi_jax.anatomy import atlases, spaces, subjects
from esi_jax.anatomy.atlases import DESIKAN_KILLIANY, SIDES, Atlas, AtlasLike
from esi_jax.anatomy.subjects import TEMPLATE, template_half
from esi_jax.head import geometry
from esi_jax.head.anatomy import HEMISPHERE_VERTICES, Mesh
from esi_jax.head.space import SourceSpace
from esi_jax.support.errors import InputError, require
from esi_jax.support.files import reading

NEAR_CORTEX_MM = 10.0  # a source off the surface takes the name of the cortex within this
FSAVERAGE_SIZES = (10_242, 40_962, 163_842)  # each begins with the vertices of the one before
_NO_FOLDER = "give subject=, or subjects_dir= beside forward="
NO_SCANNER_FRAME = (
    "With no mri/T1.mgz of the subject, NIfTI images are in the sources' own frame, which for "
    "FreeSurfer is its surface RAS and not the scanner's."
)


class Shares(NamedTuple):
    """An atlas on a source space.

    Attributes:
        matrix: Regions × sources: the share of each parcel's area that lies in each region.
            A forward's dipoles are points, and lie wholly in a region as they do for MNE.
        at_source: Likewise, 1 where a region holds the source's own position.
    """

    title: str
    names: list[str]
    matrix: sparse.csr_array
    at_source: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Brain:
    """Everything is worked out on first use, and kept.

    Attributes:
        own_src: The source space of a user's forward, in MRI coordinates.
        folder: The subject's FreeSurfer folder.
        atlas: The one that names the peaks; `None` is Desikan-Killiany.
    """

    space: SourceSpace
    own_src: mne.SourceSpaces | None = None
    folder: Path | None = None
    atlas: AtlasLike | Shares | None = None
    _by_name: dict[str, Shares] = field(default_factory=dict, init=False, repr=False)

    @property
    def n_surface(self) -> int:
        """The sources on the cortex, which come first."""
        return int(self.space.part_sizes[:2].sum()) * (self.space.kind in ("surface", "mixed"))

    @functools.cached_property
    def src(self) -> mne.SourceSpaces:
        if self.own_src is not None:
            return self.own_src
        if self.space.pooled:
            return spaces.of_parcels(self.space)
        if self.space.grid is not None:
            return spaces.of_grid(self.space)
        require(
            np.array_equal(self.space.vertices, np.arange(len(self.space.areas)))
            and not self.n_surface,
            "this result does not hold its forward's source space; localize again with forward=",
        )
        return spaces.of_points(self.space)

    @functools.cached_property
    def to_scanner(self) -> geometry.Affine | None:
        """From the sources' frame to that of the subject's MRI volume, in mm, if it is known."""
        volumes = [self.folder / "mri" / x for x in ("T1.mgz", "orig.mgz")] if self.folder else []
        for path in filter(Path.exists, volumes):
            with reading(path):
                header: Any = nibabel.load(path).header
            return header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
        is_stated = self.own_src is not None and "mri_ras_t" in self.own_src[-1]
        return self.space.to_scanner if is_stated or self.space.subject == TEMPLATE else None

    @property
    def frame(self) -> str:
        """The name of the frame that the sources' positions are in."""
        if self.space.subject == TEMPLATE:
            return "MNI305"
        return "MRI" if self.space.subject else "lead field"

    @functools.cached_property
    def to_mni(self) -> geometry.Affine | None:
        """From the sources' frame to MNI305, in mm, if it is known.

        It is FreeSurfer's `talairach.xfm` or, without that and its volume, the affine map that best
        takes each vertex to its counterpart under `sphere.reg`.
        """
        if self.space.subject == TEMPLATE:
            return np.eye(4)
        if self.folder is None:
            return None
        with suppress(OSError, ValueError):
            metres = mne.read_talxfm(self.folder.name, self.folder.parent, verbose="error")["trans"]
            return np.c_[metres[:, :3], metres[:, 3] * [1000, 1000, 1000, 1]]
        try:
            theirs = [template_half("white_matter", n).points[self._to_template[n]] for n in (0, 1)]
        except InputError:
            return None
        own = np.vstack([half.points for half in self.halves])
        fit = np.linalg.lstsq(np.c_[own, np.ones(len(own))], np.vstack(theirs))[0]
        return np.vstack([fit.T, [0, 0, 0, 1]])

    @property
    def normals(self) -> geometry.Points:
        """Those by which MNE turns a region's signs."""
        if self.own_src is None:
            return self.space.normals
        return np.vstack([part["nn"][part["vertno"]] for part in self.own_src])

    @functools.cached_property
    def subjects_dir(self) -> Path:
        if self.folder is None:
            require(self.space.subject == TEMPLATE, self._lacks("FreeSurfer folder"))
            return subjects.template_dir(with_mri=True)
        aparc = None
        if self.on_sphere and not (self.folder / "label" / "rh.aparc.annot").exists():
            pairs = zip(atlases.desikan_killiany(), self._to_template, strict=True)
            aparc = [half._replace(codes=half.codes[to]) for half, to in pairs]
        return subjects.subject_dir(self.folder, self.space.subject, aparc)

    @functools.cached_property
    def halves(self) -> list[Mesh]:
        """The white surfaces that the sources lie on, or among."""
        if self.own_src is not None and self.n_surface:
            return [Mesh(1000 * part["rr"], part["tris"]) for part in self.own_src[:2]]
        if self.folder is not None:
            return self._read("white")
        is_template = self.space.subject == TEMPLATE and (self.space.pooled or not self.n_surface)
        require(is_template, self._lacks("cortical surfaces"))
        return [template_half("white_matter", side) for side in (0, 1)]

    @functools.cached_property
    def on_sphere(self) -> bool:
        """Whether each point of the cortex has a known counterpart on the template."""
        if self.folder is None:
            known = self.space.pooled or self.own_src is not None or not self.n_surface
            return self.space.subject == TEMPLATE and known
        return all((self.folder / "surf" / f"{side}.sphere.reg").exists() for side in SIDES)

    def shares(self, atlas: AtlasLike | None = None) -> Shares:
        """Of this atlas or, by default, the brain's own."""
        if atlas is None:
            return self._own_shares
        if isinstance(atlas, str) and not atlas.endswith(".annot"):
            if atlas not in self._by_name:
                self._by_name[atlas] = self._laid_on(self._named(atlas))
            return self._by_name[atlas]
        if isinstance(atlas, str | os.PathLike):
            return self._laid_on(atlases.read_annotations(atlas))
        return self._laid_on(atlases.from_labels(atlas))

    @functools.cached_property
    def morph(self) -> sparse.csr_array:
        """Template vertices × sources: each vertex takes the mean of what lies on it."""
        rows, vertices = [], []
        for side, (theirs, ours) in enumerate(self._registered):
            # Both ways, so that no vertex of the finer mesh is passed over.
            rows += [side * len(theirs) + np.r_[: len(theirs), self._to_template[side]]]
            vertices += [self._starts[side] + np.r_[KDTree(ours).query(theirs)[1], : len(ours)]]
        row, source = np.concatenate(rows), self._owners[np.concatenate(vertices)]
        row, source = row[source >= 0], source[source >= 0]
        shape = (2 * HEMISPHERE_VERTICES, len(self.space.areas))
        return sparse.csr_array((1 / np.bincount(row)[row], (row, source)), shape=shape)

    @functools.cached_property
    def _own_shares(self) -> Shares:
        if isinstance(self.atlas, Shares):
            return self.atlas
        return self.shares(DESIKAN_KILLIANY if self.atlas is None else self.atlas)

    @property
    def _starts(self) -> tuple[int, int, int]:
        left, right = (len(half.points) for half in self.halves)
        return 0, left, left + right

    @property
    def _owners(self) -> Int[np.ndarray, "vertices"]:
        """The source that stands for each vertex of the white surfaces."""
        if self.n_surface:
            return self.space.parcels
        points = np.vstack([half.points for half in self.halves])
        gaps, nearest = KDTree(self.space.positions).query(points)
        return np.where(gaps <= geometry.spacing(self.space.positions), nearest, -1)

    @functools.cached_property
    def _registered(self) -> list[tuple[geometry.Points, geometry.Points]]:
        """For each hemisphere, the template's vertices and this brain's, in one space."""
        require(self.on_sphere, self._lacks("registration to the template, surf/?h.sphere.reg"))
        if self.folder is None:
            return [
                (template_half("white_matter", n).points, self.halves[n].points) for n in (0, 1)
            ]
        spheres = [geometry.unit(mesh.points) for mesh in self._read("sphere.reg")]
        require(
            [len(sphere) for sphere in spheres] == [len(half.points) for half in self.halves],
            f"the surfaces in {self.folder} are not those that the forward was made from",
        )
        return [(geometry.unit(template_half("sphere", n).points), spheres[n]) for n in (0, 1)]

    @functools.cached_property
    def _to_template(self) -> list[Int[np.ndarray, "vertices"]]:
        return [KDTree(theirs).query(ours)[1] for theirs, ours in self._registered]

    def _read(self, surface: str) -> list[Mesh]:
        assert self.folder is not None
        paths = [self.folder / "surf" / f"{side}.{surface}" for side in SIDES]
        require(all(map(Path.exists, paths)), f"{self.folder} lacks surf/?h.{surface}")
        with reading(paths[0].parent / f"?h.{surface}"):
            return [Mesh(*mne.read_surface(path, verbose="error")) for path in paths]

    def _lacks(self, what: str) -> str:
        if not self.space.subject:
            return f"these sources belong to no known subject, and so have no {what}"
        remedy = f"; {_NO_FOLDER}" * (self.folder is None)
        return f"subject {self.space.subject!r} has no {what} here{remedy}"

    def _named(self, name: str) -> Atlas:
        own = self.folder and self.folder / "label" / f"lh.{name}.annot"
        if own and own.exists():
            return atlases.read_annotations(own)
        if name != DESIKAN_KILLIANY:
            raise InputError(
                f"unknown atlas {name!r}; give {DESIKAN_KILLIANY!r}, a file lh.NAME.annot, or the "
                "NAME of one in the subject's label/ folder"
            )
        return atlases.from_annotations(name, atlases.desikan_killiany())._replace(subject=TEMPLATE)

    def _laid_on(self, atlas: Atlas) -> Shares:
        members = self._members(atlas)
        count, on_surface = len(self.space.areas), self.n_surface
        centres = self.space.vertices[:on_surface].copy()
        centres[self.space.part_sizes[0] :] += self._starts[1]
        points = np.vstack([half.points for half in self.halves])
        gaps, nearest = KDTree(points).query(self.space.positions[on_surface:])
        near = np.flatnonzero(np.r_[np.ones(on_surface, bool), gaps <= NEAR_CORTEX_MM])
        places = np.r_[centres, nearest][near]

        def matrix(values: Any, vertices: Any, sources: Any) -> sparse.csr_array:
            return members @ sparse.csr_array((values, (vertices, sources)), (len(points), count))

        overlap = at_source = matrix(np.ones(len(near)), places, near)
        if self.space.pooled:
            used = np.flatnonzero(self.space.parcels >= 0)
            areas = np.concatenate([geometry.areas_and_normals(*x)[0] for x in self.halves])[used]
            owners = self.space.parcels[used]
            overlap = matrix(areas / np.bincount(owners, areas)[owners], used, owners)
        return Shares(atlas.title, [region.name for region in atlas.regions], overlap, at_source)

    def _members(self, atlas: Atlas) -> sparse.csr_array:
        """Regions × vertices of this brain, carried over from the template if they were on it."""
        sizes = tuple(len(half.points) for half in self.halves)
        if atlas.sizes is None:  # labels, which are the subject's unless they say otherwise
            subject = atlas.subject or self.space.subject
            is_template = subject.startswith(TEMPLATE)
            is_own = subject == self.space.subject and not is_template
        else:
            is_own = atlas.sizes == sizes and self.space.subject.startswith(atlas.subject or "")
            is_template = atlas.sizes[0] == atlas.sizes[1] in FSAVERAGE_SIZES
        require(
            is_own or is_template,
            f"the atlas is of another brain ({atlas.subject or f'{atlas.sizes} vertices'}) than "
            f"this one ({self.space.subject}, {sizes} vertices); give one of it, or of fsaverage",
        )
        found = [
            self._starts[side]
            + (vertices if is_own else np.flatnonzero(np.isin(self._to_template[side], vertices)))
            for _, side, vertices in atlas.regions
        ]
        require(
            not is_own or all((r.vertices < sizes[r.side]).all() for r in atlas.regions),
            f"the labels have vertices beyond those of {self.space.subject!r}",
        )
        rows = np.repeat(np.arange(len(found)), [len(vertices) for vertices in found])
        entries = (np.ones(len(rows)), (rows, np.concatenate(found)))
        return sparse.csr_array(entries, shape=(len(found), sum(sizes)))
