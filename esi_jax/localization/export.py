"""Write an estimate in the formats that other tools open."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from jaxtyping import Float
from nibabel.affines import from_matvec
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from esi_jax.anatomy.brain import Brain, Shares
from esi_jax.anatomy.labels import averaging
from esi_jax.anatomy.subjects import TEMPLATE
from esi_jax.head import geometry
from esi_jax.localization import large_files
from esi_jax.localization.result import Findings
from esi_jax.support import streaming
from esi_jax.support.errors import InputError
from esi_jax.support.files import write_arrays, write_json
from esi_jax.support.outputs import write_csv

ARRAYS, SENSORS, SOURCES = "arrays.npz", "{}-ave.fif", "sources-src.fif.gz"


def export(folder: Path, result: Findings, brain: Brain) -> None:
    stc, space, shares = result.stc, brain.space, None
    with suppress(InputError):  # the result's notes say why it has no names
        shares = brain.shares()
    large_files.write_estimate(folder / "estimate", stc, space.kind == "mixed")
    write_json(folder / "peaks.json", result.peaks)
    summary = {
        name: getattr(result, name)
        for name in ("unit", "explained", "warnings", "notes", "head_error")
    }
    summary |= {
        "tmin": float(stc.tmin),
        "sfreq": float(stc.sfreq),
        "atlas": shares and shares.title,
        "subject_folder": brain.folder and str(brain.folder),
        "provenance": result.provenance and result.provenance._asdict(),
    }
    write_json(folder / "summary.json", summary)
    _write_whole(folder, result, brain, shares)
    if shares:
        write_csv(folder / "labels.csv", _label_rows(result, shares))
    _write_courses(folder / "time_courses.csv", stc.times, result.peak_courses)
    instant = result.instant
    maps = {"estimate": stc.data[:, instant], "probability": result.probability}
    maps["spread"] = None if result.spread is None else result.spread[:, instant]
    maps = {name: values for name, values in maps.items() if values is not None}
    columns = dict(zip(("x_mm", "y_mm", "z_mm"), space.positions.T, strict=True)) | maps
    write_csv(folder / "sources.csv", _rows(columns))
    for name, values in maps.items():
        _write_images(folder, name, values, brain)


def _write_whole(folder: Path, result: Findings, brain: Brain, shares: Shares | None) -> None:
    """What `load_localization` needs beyond the files above."""
    arrays: dict[str, Any] = {f"space.{name}": x for name, x in vars(brain.space).items()}
    arrays["probability"] = result.probability
    if shares:
        arrays |= {"regions": shares.names, "shares": np.float32(shares.matrix.toarray())}
        arrays["at_source"] = shares.at_source.toarray() > 0
    if result.scalp:
        arrays["sensor_positions"] = result.scalp.positions
        for evoked in filter(None, result.scalp[:2]):
            large_files.write_average(folder / SENSORS.format(evoked.comment), evoked)
    write_arrays(folder / ARRAYS, {name: x for name, x in arrays.items() if x is not None})
    for name, series in {"spread": result.spread, "courses": result.courses}.items():
        if series is not None:
            large_files.add_to_archive(folder / ARRAYS, name, series)
    if brain.own_src is not None:
        brain.own_src.save(folder / SOURCES, overwrite=True, verbose="error")


def _label_rows(result: Findings, shares: Shares) -> list[dict[str, Any]]:
    names, weights = averaging(shares, result.normals)
    courses = streaming.Product(weights.toarray().astype(np.float32), result.stc.data)
    each, times = np.arange(len(names)), result.stc.times
    sums, squares, tops, when = np.zeros((4, len(names)))
    for span in streaming.spans(*result.stc.data.shape):
        block = courses[:, span].astype(float)
        sums, squares = sums + block.sum(1), squares + (block**2).sum(1)
        instants = np.abs(block).argmax(1)
        is_new = (np.abs(block[each, instants]) > np.abs(tops)) | (span.start == 0)
        tops[is_new], when[is_new] = block[each, instants][is_new], times[span][instants[is_new]]
    columns = {"label": names, "mean": sums / len(times), "rms": np.sqrt(squares / len(times))}
    return _rows(columns | {"peak": tops, "peak_time_s": when.round(6)})


def _rows(columns: dict[str, Any]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _write_courses(path: Path, times: np.ndarray, courses: np.ndarray) -> None:
    with path.open("w", newline="\r\n", encoding="utf-8") as file:
        print("time_s", *(f"peak_{n + 1}" for n in range(len(courses))), sep=",", file=file)
        line = ",".join(["%.9g"] * (len(courses) + 1)) + "\n"
        for span in streaming.spans(len(courses) + 1, len(times)):
            rows = np.vstack([times[span], courses[:, span]]).T
            file.write(line * len(rows) % tuple(rows.flat))  # savetxt takes thrice as long


def _write_images(folder: Path, name: str, values: np.ndarray, brain: Brain) -> None:
    """GIFTI for each hemisphere, and NIfTI for the sources that are on no surface."""
    space, on_surface = brain.space, brain.n_surface
    if on_surface and len(space.parcels):
        painted = np.where(space.parcels >= 0, values[space.parcels], 0).astype(np.float32)
        halves = np.split(painted, [space.left_vertices])
        for side, structure, half in zip(
            ("lh", "rh"), ("CortexLeft", "CortexRight"), halves, strict=True
        ):
            meta = GiftiMetaData(AnatomicalStructurePrimary=structure)
            GiftiImage(meta=meta, darrays=[GiftiDataArray(half)]).to_filename(
                folder / f"{name}-{side}.func.gii"
            )
    if on_surface < len(values):
        volume_image(values, brain).to_filename(folder / f"{name}.nii.gz")


def volume_image(values: Float[np.ndarray, "sources *times"], brain: Brain) -> nibabel.Nifti1Image:
    """Of the sources that are on no surface."""
    space = brain.space
    values, positions = values[brain.n_surface :], space.positions[brain.n_surface :]
    spacing = max(round(geometry.spacing(positions), 3), 1.0)
    corner = positions.min(0)
    voxels = np.rint((positions - corner) / spacing).astype(int)
    volume = np.zeros((*voxels.max(0) + 1, *values.shape[1:]), np.float32)
    # Off a grid, two sources can share a voxel.
    weakest_first = np.argsort(np.abs(values).reshape(len(values), -1).max(1))
    volume[tuple(voxels[weakest_first].T)] = values[weakest_first]
    affine, frame = from_matvec(spacing * np.eye(3), corner), "aligned"
    if brain.to_scanner is not None:
        affine, frame = brain.to_scanner @ affine, "mni" if space.subject == TEMPLATE else "scanner"
    image = nibabel.Nifti1Image(volume, affine)
    image.set_sform(affine, frame)
    image.header.set_xyzt_units("mm", "sec")
    return image
