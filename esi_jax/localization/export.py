"""Write an estimate in the formats that other tools open."""

from pathlib import Path

import nibabel
import numpy as np
from nibabel.affines import from_matvec
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from esi_jax.files import write_json
from esi_jax.head import geometry
from esi_jax.head.space import SourceSpace
from esi_jax.localization.result import Localization
from esi_jax.outputs import write_csv

LISTED_PEAKS = 10  # a long recording has several in every window
LARGEST_STC = 50_000_000  # values; MNE's .stc writer holds several copies of them


def export(folder: Path, result: Localization, space: SourceSpace) -> None:
    stc = result.stc
    as_hdf5 = space.kind == "mixed" or stc.data.size > LARGEST_STC
    stc.save(folder / "estimate", ftype="h5" if as_hdf5 else "stc", overwrite=True, verbose="error")
    write_json(folder / "peaks.json", result.peaks)
    summary = {
        name: getattr(result, name)
        for name in ("unit", "explained", "warnings", "notes", "head_error")
    }
    write_json(folder / "summary.json", summary)
    courses = {"time_s": stc.times} | {
        f"peak_{rank}": stc.data[peak["source"]]
        for rank, peak in enumerate(result.peaks[:LISTED_PEAKS], 1)
    }
    write_csv(
        folder / "time_courses.csv",
        [dict(zip(courses, row, strict=True)) for row in zip(*courses.values(), strict=True)],
    )
    instant = peak_instant(result)
    maps = {"estimate": stc.data[:, instant], "probability": result.probability}
    maps["spread"] = None if result.spread is None else result.spread[:, instant]
    maps = {name: values for name, values in maps.items() if values is not None}
    columns = dict(zip(("x_mm", "y_mm", "z_mm"), space.positions.T, strict=True)) | maps
    write_csv(
        folder / "sources.csv",
        [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
    )
    for name, values in maps.items():
        _write_images(folder, name, values, space)


def peak_instant(result: Localization) -> int:
    """The sample at which the strongest peak occurs."""
    time = result.peaks[0]["time_s"] if result.peaks else result.stc.tmin
    return int(np.abs(result.stc.times - time).argmin())


def _write_images(folder: Path, name: str, values: np.ndarray, space: SourceSpace) -> None:
    """GIFTI for each hemisphere, and NIfTI for the sources that are on no surface."""
    on_surface = int(space.part_sizes[:2].sum()) if space.kind in ("surface", "mixed") else 0
    if on_surface:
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
        _volume(values[on_surface:], space.positions[on_surface:], space).to_filename(
            folder / f"{name}.nii.gz"
        )


def _volume(
    values: np.ndarray, positions: geometry.Points, space: SourceSpace
) -> nibabel.Nifti1Image:
    spacing = max(round(geometry.spacing(positions), 3), 1.0)
    corner = positions.min(0)
    voxels = np.rint((positions - corner) / spacing).astype(int)
    volume = np.zeros(voxels.max(0) + 1, np.float32)
    weakest_first = np.argsort(np.abs(values))  # off a grid, two sources can share a voxel
    volume[tuple(voxels[weakest_first].T)] = values[weakest_first]
    image = nibabel.Nifti1Image(volume, space.to_scanner @ from_matvec(spacing * np.eye(3), corner))
    image.header.set_xyzt_units("mm")
    return image
