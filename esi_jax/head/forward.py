"""Head models from MNE forward solutions, and from FreeSurfer subjects."""

import functools
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from esi_jax.head import geometry
from esi_jax.head.anatomy import SOFT_CONDUCTIVITY
from esi_jax.head.layouts import coils, locations
from esi_jax.head.model import HeadModel
from esi_jax.head.names import rows_of
from esi_jax.head.placement import check_distance
from esi_jax.head.space import SourceSpace, point_cloud
from esi_jax.support.errors import InputError, one_line, require
from esi_jax.support.files import existing, reading
from esi_jax.support.notes import Notes


def from_forward(forward: mne.Forward) -> HeadModel:
    """Any MNE forward solution, turned to MRI coordinates. It is left unchanged."""
    fixed = forward["sol"]["data"].shape[1] == forward["nsource"]
    normals = forward["source_nn"]
    if not fixed:
        with mne.use_log_level("error"):
            normals = mne.convert_forward_solution(forward, surf_ori=True)["source_nn"][2::3]
    head_to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    to_mri = (
        head_to_mri
        if forward["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD
        else np.eye(4)
    )
    gain = np.array(forward["sol"]["data"], float)
    gain = gain.reshape(len(gain), forward["nsource"], -1)
    if not fixed:
        axes = forward["source_nn"].reshape(-1, 3, 3) @ to_mri[:3, :3].T
        gain = np.einsum("cso,sox->csx", gain, axes)
    space = _source_space(forward["src"], to_mri, normals @ to_mri[:3, :3].T)
    # The matrix has its MEG rows first, whatever the order of its `info`.
    info, names = forward["info"], list(forward["sol"]["row_names"])
    rows = rows_of(names, info["ch_names"])
    types, sensors = np.array(info.get_channel_types())[rows], locations(info)[rows]
    if (types != "eeg").any():
        sensors[types != "eeg"] = apply_trans(info["dev_head_t"], sensors[types != "eeg"])
    sensors = 1000 * apply_trans(head_to_mri, sensors)
    model = HeadModel(gain, tuple(names), tuple(types.tolist()), sensors, space)
    if (types != "eeg").any():
        model = replace(model, coils=coils(info, head_to_mri @ info["dev_head_t"]["trans"])[rows])
    to_head = geometry.rescaled(forward["mri_head_t"]["trans"], 1000)
    model = replace(
        model, to_head=functools.partial(apply_trans, to_head), src=_in_mri(forward["src"], to_mri)
    )
    return model.pick(np.flatnonzero(np.isin(types, ["eeg", "mag", "grad"])).tolist())


def _in_mri(src: mne.SourceSpaces, to_mri: np.ndarray) -> mne.SourceSpaces:
    """A copy that shares the large tables, which no frame changes."""
    frame = {"coord_frame": mne.io.constants.FIFF.FIFFV_COORD_MRI}
    moved = [
        part | frame | {"rr": apply_trans(to_mri, part["rr"]), "nn": part["nn"] @ to_mri[:3, :3].T}
        for part in src
    ]
    return mne.SourceSpaces(moved, src.info)


def _source_space(
    src: mne.SourceSpaces, to_mri: np.ndarray, normals: geometry.Points
) -> SourceSpace:
    parts, start = [], 0
    for part in src:
        points, used = 1000 * apply_trans(to_mri, part["rr"]), part["vertno"]
        space = point_cloud(points[used], "")
        if part["type"] == "surf":
            space = _on_surface(space, part, points, normals[start : start + len(used)])
        parcels = np.where(space.parcels >= 0, space.parcels + start, -1)
        parts.append(replace(space, vertices=used, edges=space.edges + start, parcels=parcels))
        start += len(used)
    joined: dict = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("positions", "normals", "areas", "edges", "vertices", "part_sizes", "parcels")
    }
    to_scanner = np.eye(4)
    if "mri_ras_t" in src[-1]:
        to_scanner = src[-1]["mri_ras_t"]["trans"].copy()
        to_scanner[:3, 3] *= 1000
    subject = src[0].get("subject_his_id") or ""
    return SourceSpace(
        src.kind, subject, left_vertices=len(parts[0].parcels), to_scanner=to_scanner, **joined
    )


def _on_surface(
    cloud: SourceSpace, part: dict, points: geometry.Points, normals: geometry.Points
) -> SourceSpace:
    """Areas and edges from the full surface, each vertex going to the nearest source."""
    used = part["vertno"]
    if not len(used):
        return replace(cloud, parcels=np.full(len(points), -1))
    full_edges = geometry.mesh_edges(part["tris"])
    owners = geometry.nearest_seeds(geometry.distance_graph(points, full_edges), used)
    vertex_areas, _ = geometry.areas_and_normals(points, part["tris"])
    areas = np.bincount(owners[owners >= 0], vertex_areas[owners >= 0], len(used))
    # A source beside a gap in the source space would otherwise take the whole gap.
    areas = np.minimum(areas, 3 * np.median(areas))
    edges = geometry.distinct_edges(owners[full_edges])
    return replace(cloud, normals=normals, areas=areas, edges=edges, parcels=owners)


def subject_forward(
    info: mne.Info,
    subject: Path,
    surfaces_dir: Path,
    trans: Path | None,
    bem: Path | None,
    skull_conductivity: float,
    notes: Notes,
) -> mne.Forward:
    """The forward of a FreeSurfer subject's cortex, with 2,562 sources a hemisphere.

    `surfaces_dir` is a `subjects_dir` in which one sphere stands in for the other if need be.
    """
    require(trans, "subject= needs trans=, the head-to-MRI transform from MNE's coregistration")
    for name in ("lh.white", "rh.white", "lh.sphere", "rh.sphere"):
        if not (surfaces_dir / subject.name / "surf" / name).exists():
            existing(subject / "surf" / name, "the subject's surface")
    with reading(subject), mne.use_log_level("error"):
        src = mne.setup_source_space(
            subject.name, "ico4", subjects_dir=surfaces_dir, add_dist=False
        )
        if bem is None:
            has_eeg = "eeg" in info.get_channel_types()
            for name in ["inner_skull", "outer_skull", "outer_skin"][: 3 if has_eeg else 1]:
                existing(
                    subject / "bem" / f"{name}.surf",
                    "give bem=, or run `mne watershed_bem`; surface",
                )
            layers = [SOFT_CONDUCTIVITY, skull_conductivity, SOFT_CONDUCTIVITY][
                : 3 if has_eeg else 1
            ]
            # FreeSurfer's watershed gives icosahedra, which are thinned; other meshes stay whole.
            points, _ = mne.read_surface(subject / "bem" / "inner_skull.surf")
            ico = 3 if len(points) in (2562, 10242, 40962) else None
            surfaces = mne.make_bem_model(subject.name, ico, layers, subject.parent)
        else:
            surfaces = mne.read_bem_surfaces(bem)
        solved = bem is not None and bem.name.endswith(("-sol.fif", "-sol.fif.gz"))
        conductor = mne.read_bem_solution(bem) if solved else mne.make_bem_solution(surfaces)
        transform = mne.read_trans(trans)
    if transform["from"] != mne.io.constants.FIFF.FIFFV_COORD_HEAD:
        transform = mne.transforms.invert_transform(transform)
    electrodes = locations(info)[mne.pick_types(info, eeg=True, exclude=[])]
    if len(electrodes) and len(conductor["surfs"]) == 3:
        skin = conductor["surfs"][0]
        offsets = apply_trans(transform, electrodes)
        nearest = KDTree(skin["rr"]).query(offsets)[1]
        gaps = ((offsets - skin["rr"][nearest]) * skin["nn"][nearest]).sum(1)
        check_distance(1000 * gaps, "electrodes", "the subject's", notes)
    return solve_forward(info, transform, src, conductor)


def solve_forward(*arguments: object, meg: bool = True, eeg: bool = True) -> mne.Forward:
    """MNE's `make_forward_solution`, with its objections to a geometry as an `InputError`."""
    try:
        return mne.make_forward_solution(*arguments, meg=meg, eeg=eeg, verbose="error")
    except (RuntimeError, ValueError) as error:
        raise InputError(f"no lead field for these sensors: {one_line(error)}") from error
