"""Run a method that gives a posterior over a recording's windows, and gather what it finds."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from esi_jax.localization import windows
from esi_jax.localization.field_error import FieldError, whitener_of
from esi_jax.localization.head import SourceModel
from esi_jax.localization.scene.dictionary import Dictionary
from esi_jax.localization.scene.filters import Scene, scene_of
from esi_jax.localization.scene.kinds import Window
from esi_jax.localization.scene.tracks import Tracks
from esi_jax.methods import Method
from esi_jax.support.errors import require


class Search(NamedTuple):
    method: Method
    head: SourceModel
    dictionary: Dictionary
    field_error: FieldError

    def __call__(
        self,
        data: Float[np.ndarray, "rank times"],
        stretches: Sequence[np.ndarray],
        correlation: Float[np.ndarray, "lags"] | None = None,
        once: bool = False,
    ) -> Scene:
        """`data` have noise of variance 1, and `correlation` is that noise's in time."""
        dictionary, shift_mm = self.dictionary, self.head.error.shift_mm
        tracks = Tracks(dictionary, shift_mm)
        covariance, errors = np.zeros((2, len(data), len(data)))
        for samples in windows.progress(stretches):
            noise = self.field_error.in_window(own := data[:, samples], correlation)
            fields, whitened = noise.space @ dictionary.columns, noise.whitened(own)
            head = dictionary.head.replace(lead_field=jnp.asarray(fields, "f"))  # type: ignore[attr-defined]
            solver = self.method.build(head)
            posterior = windows.solve(solver, whitened, once and len(stretches) == 1)
            require(
                np.isfinite(posterior.sources).all(),
                "the method gave no finite estimate for this recording",
            )
            window = Window(dictionary, noise, whitened, samples, self.method.has_learnt_head_error)
            tracks.add(window.sources(posterior, self.head.displacement_mm, shift_mm))
            covariance += own @ own.T / (len(samples) * len(stretches))
            errors += self.field_error.covariance(own / np.sqrt(len(samples))) / len(stretches)
        balance = whitener_of(errors)
        return scene_of(tracks.sources, dictionary, self.head, balance, covariance)
