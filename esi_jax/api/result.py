"""`Localization`, the result that shows, reports and saves itself, and `load_localization`."""

import html
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from esi_jax.anatomy.atlases import AtlasLike
from esi_jax.anatomy.brain import NO_SCANNER_FRAME, Brain
from esi_jax.anatomy.labels import averaging
from esi_jax.anatomy.subjects import TEMPLATE
from esi_jax.head.anatomy import HEMISPHERE_VERTICES
from esi_jax.localization.result import Findings
from esi_jax.recordings.options import TimeOptions
from esi_jax.report import wording
from esi_jax.runs.results import Inputs, replacing_result
from esi_jax.support.errors import InputError, require
from esi_jax.support.files import fingerprint, readable
from esi_jax.support.keywords import checked_keywords
from esi_jax.support.notes import announce
from esi_jax.support.specs import Config
from esi_jax.support.streaming import Product, stored

if TYPE_CHECKING:  # these, and the modules that use them, are slow to import
    import nibabel
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Localization(Findings):
    """An estimate with what is known about it.

    Attributes:
        stc: MNE's source estimate: signed for fixed orientations, a magnitude otherwise.
        unit: `A·m`, or the name of the statistic.
        peaks: Strongest first and artefacts last, as in `peaks.json`. Empty when none is found.
        explained: The share of the whitened data's power that the estimate explains. `None`
            for a statistic, which predicts no data.
        probability: Each source's probability of being active, from methods that give one.
        spread: The estimate's standard deviation, if the method gives one, shaped like `stc.data`.
        notes: Every step applied and every channel dropped.
        warnings: Reasons to distrust the estimate.
        head_error: What the peaks' regions allow for: `names`, `digitised`, `mri` or `none`.

    Example:
        >>> result = esi_jax.analyze(esi_jax.example_evoked(), method="dspm", window=[0.08, 0.12])
        >>> result.label_time_courses().shape, result.on_fsaverage().data.shape
        ((11, 68), (20484, 11))
    """

    @classmethod
    def of(cls, findings: Findings, inst: Any, timing: TimeOptions) -> "Localization":
        """Named after the recording and its condition."""
        name = (
            Path(inst).name if isinstance(inst, str | os.PathLike) else getattr(inst, "comment", "")
        )
        chosen = [str(x) for x in (timing.condition, timing.events) if x not in (None, name)]
        title = readable(", ".join(filter(None, [name, *chosen])))
        about = findings.provenance and findings.provenance._replace(title=title)
        return cls(**vars(replace(findings, provenance=about)))

    def __repr__(self) -> str:
        method = f"{self.provenance.method}, " if self.provenance else ""
        warned = f", {len(self.warnings)} warning(s)" * bool(self.warnings)
        return f"<Localization | {method}{wording.in_brief(self)}{warned}>"

    def _repr_html_(self) -> str:
        rows = wording.peak_rows(self)
        cells = [("th", rows[0]), *(("td", row.values()) for row in rows)] if rows else []
        table = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(str(x))}</{tag}>" for x in line) + "</tr>"
            for tag, line in cells
        )
        texts = [wording.headline(self), *(f"Warning: {text}" for text in self.warnings)]
        return "".join(f"<p>{html.escape(text)}</p>" for text in texts) + f"<table>{table}</table>"

    @property
    def src(self) -> mne.SourceSpaces:
        """MNE's source space of `stc`, in MRI coordinates."""
        return self._brain.src

    @property
    def subjects_dir(self) -> Path:
        """A folder in the cache for MNE's functions, with this subject and `fsaverage`."""
        return self._brain.subjects_dir

    @property
    def residual(self) -> mne.Evoked | None:
        """What the estimate leaves of the data in the window, after reference and projectors.

        As in MNE, that of `dspm` and `sloreta` is the minimum norm's. `lcmv` has none.
        """
        return self.scalp and self.scalp.residual

    @checked_keywords
    def label_time_courses(self, atlas: AtlasLike | None = None) -> "pd.DataFrame":
        """The mean of the estimate in each region, with a row for each time and a column a region.

        A source counts by the share of its parcel that lies in the region. Signed values are
        turned over where the cortex faces the other way, as by MNE's `mean_flip`. Regions that
        hold no source are left out.

        Args:
            atlas: `aparc` (Desikan-Killiany), another name in the subject's `label/` folder, a
                file `lh.NAME.annot`, or MNE labels. By default the one that named the peaks.

        Returns:
            A data frame in the estimate's `unit`, indexed by the time in seconds.
        """
        import pandas as pd

        names, weights = averaging(self._brain.shares(atlas), self.normals)
        times = pd.Index(self.stc.times, name="time_s")
        return pd.DataFrame(stored(Product(weights, self.stc.data), None).T, times, names)

    def on_fsaverage(self) -> Any:
        """The estimate at all 20,484 vertices of fsaverage5, for plots and for groups.

        A vertex takes the value of the source that stands for it, through the subject's
        `sphere.reg` if there is one. The template's volume gives `as_volume()`, which is in MNI.

        Returns:
            An MNE `SourceEstimate` whose subject is `fsaverage`.
        """
        brain = self._brain
        if not brain.n_surface and brain.space.subject == TEMPLATE:
            return self.as_volume()
        require(
            brain.n_surface == len(self.stc.data),
            "only the cortex can be carried to fsaverage; as_volume() gives other sources as an "
            "image, which mne.compute_source_morph or FreeSurfer can register",
        )
        vertices = [np.arange(HEMISPHERE_VERTICES)] * 2
        data = stored(Product(brain.morph, self.stc.data), None, self.stc.data.dtype)
        return mne.SourceEstimate(data, vertices, self.stc.tmin, self.stc.tstep, TEMPLATE)

    def as_volume(self) -> "nibabel.Nifti1Image":
        """The sources on no surface as x × y × z × time, in the subject's scanner frame.

        Returns:
            A NIfTI image, whose header holds the times.
        """
        from esi_jax.localization.export import volume_image

        brain = self._brain
        require(brain.n_surface < len(self.stc.data), "all sources are on the cortex; see `stc`")
        announce([NO_SCANNER_FRAME] * (brain.to_scanner is None and bool(brain.space.subject)))
        image = volume_image(self.stc.data, brain)
        image.header.set_zooms((*image.header.get_zooms()[:3], self.stc.tstep))
        image.header["toffset"] = self.stc.tmin
        return image

    @checked_keywords
    def plot(self, show: bool = True) -> "Figure":
        """The brain turned to the strongest peak, beside the peaks' time courses.

        Args:
            show: Open the figure in a window, if Matplotlib has one. A notebook shows it anyway.

        Returns:
            Matplotlib's figure.
        """
        from matplotlib import pyplot

        from esi_jax.report.courses import overview

        figure = overview(pyplot.figure(figsize=(10, 4), layout="constrained"), self, self._brain)
        if show and figure.canvas.required_interactive_framework:
            pyplot.show()
        return figure

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one page that works offline, replacing any such page.

        Returns:
            The page's absolute path.
        """
        from esi_jax.report.recording import recording_report

        path = Path(path).expanduser().absolute()
        require(
            path.suffix.lower() in (".html", ".htm"), f"a report is a .html file, not {path.name}"
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        recording_report(path, self, self._brain, {})
        return path

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the folder that `esi-jax localize` does. One with other content is refused.

        Returns:
            The folder's absolute path.
        """
        values = self.stc.data[:, :: self.stc.data.shape[1] // 1000 + 1]
        identity = {"estimate": fingerprint(values, self.stc.times[[0, -1]].round(6))}
        return save_as(self, Path(folder).expanduser().absolute(), identity, {})

    @property
    def _brain(self) -> Brain:
        if self.brain is None:
            raise InputError("this Localization was made without its sources' anatomy")
        return self.brain


def save_as(
    result: Localization,
    folder: Path,
    identity: Config,
    settings: Config,
    inputs: Inputs | None = None,
) -> Path:
    """The folder knows its content again by `identity`, and its report shows `settings`."""
    from esi_jax.localization.export import export
    from esi_jax.report.recording import recording_report

    with replacing_result(folder, "localize", identity, inputs) as new:
        export(new, result, result._brain)
        recording_report(new / "report.html", result, result._brain, settings, with_files=True)
    return folder


@checked_keywords
def load_localization(folder: str | os.PathLike[str]) -> Localization:
    """Open what `Localization.save` or `esi-jax localize` wrote, in this release or an earlier one.

    Args:
        folder: That `out=`, or one recording's folder inside it.

    Returns:
        The `Localization`, as it was saved.

    Example:
        >>> result = esi_jax.analyze(esi_jax.example_evoked(), method="dspm", window=[0.08, 0.12])
        >>> esi_jax.load_localization(result.save("result")).peaks == result.peaks
        True
    """
    from esi_jax.localization.stored import read_findings

    return Localization(**vars(read_findings(folder)))
