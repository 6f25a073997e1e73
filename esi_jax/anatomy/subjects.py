"""Small FreeSurfer folders in the cache, from which MNE's label, morph and plot functions read.

A user's own folder is never handed to MNE, since it writes its morph maps there.
"""

import shutil
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np

from esi_jax.anatomy.atlases import SIDES, Annotation, desikan_killiany
from esi_jax.head import anatomy
from esi_jax.head.anatomy import HEMISPHERE_VERTICES, Mesh
from esi_jax.support.cache import cached_folder
from esi_jax.support.files import change_stamp, fingerprint

TEMPLATE = "fsaverage"
# Each surface that MNE may ask for, and the one to stand in for it where a folder lacks it.
_SURFACES = {
    "white": None,
    "pial": "white",
    "inflated": "white",
    "sphere": "sphere.reg",
    "sphere.reg": None,
    "curv": None,
    "sulc": None,
}


def template_half(surface: str, side: int) -> Mesh:
    points, triangles = anatomy.cortex(surface)
    own = triangles[triangles[:, 0] // HEMISPHERE_VERTICES == side] % HEMISPHERE_VERTICES
    return Mesh(np.split(points, 2)[side], own)


def template_dir() -> Path:
    """A `subjects_dir` that holds `fsaverage`, at its first 10,242 vertices a hemisphere."""
    return cached_folder("subjects", lambda root: _write_template(root / TEMPLATE))


def subject_dir(folder: Path, name: str, aparc: Sequence[Annotation] | None = None) -> Path:
    """A `subjects_dir` with links to this subject's files and any `aparc`, beside the template."""
    files = sorted([*folder.glob("surf/?h.*"), *folder.glob("label/*.annot")])
    stamps = [f"{path} {change_stamp(path)}" for path in files if path.exists()]

    def write(root: Path) -> None:
        _link_subject(folder, root / name)
        if aparc:
            _write_annotations(root / name, aparc)
        if name != TEMPLATE:
            _write_template(root / TEMPLATE)

    return cached_folder(f"subjects-{fingerprint(name, str(folder), bool(aparc), *stamps)}", write)


def _write_annotations(subject: Path, halves: Sequence[Annotation]) -> None:
    """As the subject's `aparc`."""
    from nibabel.freesurfer import write_annot

    for side, half in zip(SIDES, halves, strict=True):
        colours = np.rint(255 * half.colours * [1, 1, 1, 0]).astype(int)
        write_annot(subject / "label" / f"{side}.aparc.annot", half.codes, colours, half.names)


def _write_template(subject: Path) -> None:
    from nibabel.freesurfer import write_morph_data

    _make_folders(subject)
    for number, side in enumerate(SIDES):
        for name in ("white", "inflated", "sphere", "sphere.reg"):
            mesh = template_half(name.replace("white", "white_matter").removesuffix(".reg"), number)
            mne.write_surface(subject / "surf" / f"{side}.{name}", *mesh, verbose="error")
        for name in ("curv", "sulc"):  # MNE shades by the sign alone
            depths = np.split(anatomy.sulcal_depth(), 2)[number]
            write_morph_data(subject / "surf" / f"{side}.{name}", depths)
    _write_annotations(subject, desikan_killiany())


def _link_subject(folder: Path, subject: Path) -> None:
    from nibabel.freesurfer import write_morph_data

    _make_folders(subject)
    for side in SIDES:
        for name, spare in _SURFACES.items():
            choices = (folder / "surf" / f"{side}.{one}" for one in (name, spare) if one)
            if found := next(filter(Path.exists, choices), None):
                _link(found, subject / "surf" / f"{side}.{name}")
        white, curv = (subject / "surf" / f"{side}.{name}" for name in ("white", "curv"))
        if white.exists() and not curv.exists():
            write_morph_data(curv, np.zeros(len(mne.read_surface(white, verbose="error")[0])))
    for path in folder.glob("label/*.annot"):
        _link(path, subject / "label" / path.name)
    for path in folder.glob("mri/*.mgz"):
        _link(path, subject / "mri" / path.name)
    if (talairach := folder / "mri" / "transforms" / "talairach.xfm").exists():
        _link(talairach, subject / "mri" / "transforms" / talairach.name)


def _make_folders(subject: Path) -> None:
    for name in ("surf", "label"):
        (subject / name).mkdir(parents=True)


def _link(target: Path, link: Path) -> None:
    link.parent.mkdir(parents=True, exist_ok=True)
    try:
        link.symlink_to(target)
    except OSError:  # Windows may not allow it
        shutil.copyfile(target, link)
