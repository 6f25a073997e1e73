"""Run a method that gives a posterior over a recording's windows, and gather what it finds."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from esi_jax.localization import windows
from esi_jax.localization.field_error import FieldError, whitener_of
from esi_jax.localization.head import SourceModel
from esi_jax.localization.scene.dictionary import Dictionary
from esi_jax.localization.scene.filters import Scene, scene_of
from esi_jax.localization.scene.kinds import Window
from esi_jax.localization.scene.tracks import Tracks
from esi_jax.methods import Built, Method
from esi_jax.support.errors import require
from esi_jax.support.streaming import Long


class Search(NamedTuple):
    method: Method
    head: SourceModel
    dictionary: Dictionary
    field_error: FieldError

    # The matrices are small, and BLAS's idle threads would spin on the cores that XLA needs.
    @threadpool_limits.wrap(limits=1, user_api="blas")
    def __call__(
        self,
        data: Long,
        stretches: Sequence[np.ndarray],
        correlation: Float[np.ndarray, "lags"] | None,
        calls: int,
    ) -> Scene:
        """`data` have noise of variance 1, and `correlation` is that noise's in time."""
        dictionary, shift_mm = self.dictionary, self.head.error.shift_mm
        tracks, sums = Tracks(dictionary, shift_mm), np.zeros((2, len(data), len(data)))

        def start(samples: np.ndarray) -> Callable[[], None]:
            noise = self.field_error.in_window(own := data[:, samples], correlation)
            fields, whitened = noise.space @ dictionary.columns, noise.whitened(own)
            head = dictionary.head.replace(lead_field=fields)  # type: ignore[attr-defined]
            solving = Built(self.method, head).start(whitened, calls * len(stretches))

            def finish() -> None:
                sums[0] += own @ own.T / len(samples)
                sums[1] += self.field_error.covariance(own / np.sqrt(len(samples)))
                knows_kinds = self.method.has_learnt_head_error
                window = Window(dictionary, noise, fields, whitened, samples, knows_kinds)
                posterior = solving()
                require(
                    np.isfinite(posterior.sources).all(),
                    "the method gave no finite estimate for this recording",
                )
                tracks.add(window.sources(posterior, self.head.displacement_mm, shift_mm))

            return finish

        # The device solves the next window while the host weighs this one.
        started = itertools.chain(map(start, windows.progress(stretches)), [lambda: None])
        for finish, _ in itertools.pairwise(started):
            finish()
        covariance, errors = sums / len(stretches)
        return scene_of(tracks.sources, dictionary, self.head, whitener_of(errors), covariance)
