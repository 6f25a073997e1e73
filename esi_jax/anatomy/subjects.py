"""Small FreeSurfer folders in the cache, from which MNE's label, morph and plot functions read.

A user's own folder is never handed to MNE, since it writes its morph maps there.
"""

import shutil
from collections.abc import Sequence
from pathlib import Path

import mne
import nibabel
import numpy as np
from scipy.ndimage import affine_transform

from esi_jax.anatomy.atlases import SIDES, Annotation, desikan_killiany
from esi_jax.head import anatomy
from esi_jax.head.anatomy import HEMISPHERE_VERTICES, Mesh
from esi_jax.head.geometry import Affine
from esi_jax.support.cache import cached_arrays, cached_folder
from esi_jax.support.files import change_stamp, fingerprint

TEMPLATE = "fsaverage"
MNI305_TO_MNI152 = np.array(  # as FreeSurfer's documentation gives it
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0, 0, 0, 1],
    ]
)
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


def template_dir(with_mri: bool = False) -> Path:
    """A `subjects_dir` that holds `fsaverage`, at its first 10,242 vertices a hemisphere."""
    name = "subjects" + "-with-mri" * with_mri
    return cached_folder(name, lambda root: _write_template(root / TEMPLATE, with_mri))


def subject_dir(folder: Path, name: str, aparc: Sequence[Annotation] | None = None) -> Path:
    """A `subjects_dir` with links to this subject's files and any `aparc`, beside the template."""
    files = sorted([*folder.glob("surf/?h.*"), *folder.glob("label/*.annot")])
    stamps = [f"{path} {change_stamp(path)}" for path in files if path.exists()]

    def write(root: Path) -> None:
        _link_subject(folder, root / name)
        if aparc:
            _write_annotations(root / name, aparc)
        if name != TEMPLATE:
            _write_template(root / TEMPLATE, True)

    return cached_folder(f"subject-{fingerprint(name, str(folder), bool(aparc), *stamps)}", write)


def _write_annotations(subject: Path, halves: Sequence[Annotation]) -> None:
    """As the subject's `aparc`."""
    from nibabel.freesurfer import write_annot

    for side, half in zip(SIDES, halves, strict=True):
        colours = np.rint(255 * half.colours * [1, 1, 1, 0]).astype(int)
        write_annot(subject / "label" / f"{side}.aparc.annot", half.codes, colours, half.names)


def _write_template(subject: Path, with_mri: bool) -> None:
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
    if with_mri:
        _write_template_mri(subject / "mri")


def template_mri() -> tuple[np.ndarray, Affine]:
    """nilearn's MNI152 brain, and the way from its voxels to fsaverage's MNI305, in mm."""

    def load() -> dict[str, np.ndarray]:
        from nilearn.datasets import load_mni152_template  # takes seconds, hence the cache

        image = load_mni152_template(resolution=1)
        voxels = image.get_fdata()
        return {"voxels": (255 * voxels / voxels.max()).astype(np.uint8), "affine": image.affine}

    arrays = cached_arrays("mni152", load)
    return arrays["voxels"], np.linalg.solve(MNI305_TO_MNI152, arrays["affine"])


def _write_template_mri(folder: Path) -> None:
    """In FreeSurfer's layout, at 2 mm. Its frames are all MNI305."""
    voxels, affine = template_mri()
    conformed = np.array([[-2.0, 0, 0, 128], [0, 0, 2, -128], [0, -2, 0, 128], [0, 0, 0, 1]])
    voxels = affine_transform(voxels, np.linalg.solve(affine, conformed), 0, (128,) * 3, order=1)
    (folder / "transforms").mkdir(parents=True)
    for name in ("T1", "brain", "orig"):
        nibabel.MGHImage(voxels, conformed).to_filename(folder / f"{name}.mgz")
    identity = "MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n"
    (folder / "transforms" / "talairach.xfm").write_text(f"{identity}1 0 0 0\n0 1 0 0\n0 0 1 0;\n")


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
