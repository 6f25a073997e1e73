"""Build a method for the head and the channels that a test leaves it, as `localize` would."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from esi_jax.evaluation.levels import Kept
from esi_jax.evaluation.test_sets import StoredSamples
from esi_jax.head import Head
from esi_jax.head.interpolation import fill_in
from esi_jax.head.model import origin_of
from esi_jax.methods import Method, head_error, sources_of
from esi_jax.methods.signs import amplitudes
from esi_jax.peaks import Peak, PeakRule, intensity_of, intensity_peaks, map_peaks
from esi_jax.simulate import Noise
from esi_jax.support.errors import require
from esi_jax.support.estimates import scaled


class Reader(NamedTuple):
    """How a method's output becomes the estimate and the peaks that a user gets.

    Attributes:
        seen: The head as the method has it, in NumPy's arrays.
        moments: Of one unit of each source, by which peaks of currents are ranked.
        signs: As in `methods.signs.amplitudes`, for free dipoles on a head of fixed sources.
    """

    seen: Head
    moments: Float[np.ndarray, "sources"]
    rule: PeakRule = PeakRule()
    signs: str = "main"

    @classmethod
    def of(cls, head: Head) -> "Reader":
        """Return the reader of plain estimates on this head."""
        origin = origin_of(head)
        moments = origin.whitened.model.space.moments if origin else np.ones(head.n_sources)
        return cls(jax.device_get(head.as_known()), moments)

    def estimate(self, output: Any, n_columns: int) -> Float[np.ndarray, "columns times"]:
        """Return it on the rows of the true sources."""
        columns, count = sources_of(output), len(self.moments)
        if len(columns) == n_columns or not np.isfinite(columns).all():
            return columns[:n_columns] * (1 if np.isfinite(columns).all() else np.nan)
        return np.float32(amplitudes(columns[: 3 * count], np.ones((count, 3)), self.signs))  # type: ignore[return-value]

    def peaks(self, output: Any, estimate: Float[np.ndarray, "columns times"]) -> list[Peak]:
        if not np.isfinite(estimate).all():
            return []
        if (stated := intensity_of(output, self.seen)) is not None:
            return intensity_peaks(*stated, output.sources, self.seen, self.rule)
        sizes = np.linalg.norm(estimate.reshape(len(self.moments), -1, estimate.shape[1]), axis=1)
        return map_peaks(sizes.max(1) * self.moments, self.seen, self.rule)


class Contender(NamedTuple):
    """A method that is built for a head.

    Attributes:
        solver: `None` for the truth itself.
        is_statistic: It has no amplitude of its own.
    """

    solver: Partial | None
    reader: Reader
    is_statistic: bool = False

    @classmethod
    def of(
        cls,
        method: Method,
        head: Head,
        noise: Noise | StoredSamples | None = None,
        kept: Kept | None = None,
        error_name: str = "auto",
        orientation: str | None = None,
    ) -> "Contender":
        """With `noise`, a method that serves any head is told its colour."""
        reader, is_statistic = Reader.of(head), not method.gives_currents
        reader = reader._replace(rule=method.peaks, moments=reader.moments ** (not is_statistic))
        if method.is_truth:
            return cls(None, reader)
        known = head.as_known()
        if method.is_head_specific:
            solver = method.build(known)
            if kept is not None:
                restore = fill_in(np.asarray(head.lead_field, float), kept.operator, 0.5)
                solver = Partial(_behind, solver, jnp.asarray(restore @ kept.operator))
            return cls(solver, reader, is_statistic)
        error = head_error.in_simulation(error_name, method, head)
        can_free = head.dipole_fields is not None and orientation != "fixed"
        is_free, may_turn = head.n_orientations > 1, method.for_dipoles is not None
        require(
            orientation != "fixed" or not is_free,
            "orientation=fixed needs a head with folds, and this one's sources are free",
        )
        require(
            error.trusts_folds or not may_turn or can_free or is_free or orientation,
            f"under head_error={error.name}, {method.name} searches free dipoles; give the head "
            "true_heads, or keep its folds with orientation=fixed",
        )
        has_no_folds = error.is_inexact if can_free else is_free and not error.trusts_folds
        dipoles = may_turn and has_no_folds
        method = head_error.adapted(method, error, dipoles)
        if dipoles and can_free:
            known = head.with_free_dipoles()
        elif can_free and (method.picks_orientation or (orientation and method.run is None)):
            known = known.replace(lead_field=head.dipole_fields)  # type: ignore[attr-defined]
        require(
            orientation != "free" or can_free or is_free,
            "orientation=free needs a head on the template with true_heads, or one that is free",
        )
        operator = None if kept is None else kept.operator
        if noise is not None:
            operator = _whitened(np.asarray(noise.spatial_covariance(head), float), operator)
        known = known if operator is None else known.filtered(jnp.asarray(operator))
        known = known if kept is None else kept.sensors_of(known)
        solver = method.build(known)
        if error.is_inexact and method.gives_posterior:
            solver = Partial(_damped, solver)
        if operator is not None:
            solver = Partial(_behind, solver, jnp.asarray(operator))
        signs = "normal" if dipoles else "main"
        return cls(
            solver,
            reader._replace(seen=jax.device_get(known), rule=method.peaks, signs=signs),
            is_statistic,
        )

    def with_rule(self, **changes: Any) -> "Contender":
        """Return it with another rule for its peaks. The two share their solver's work."""
        return self._replace(reader=self.reader._replace(rule=replace(self.reader.rule, **changes)))


def _whitened(
    covariance: Float[np.ndarray, "channels channels"], operator: np.ndarray | None
) -> Float[np.ndarray, "rows channels"] | None:
    """`operator`, followed by what whitens this noise."""
    values, vectors = np.linalg.eigh(covariance)
    if np.allclose(values, 1):
        return operator
    if operator is not None:
        values, vectors = np.linalg.eigh(operator @ covariance @ operator.T)
    # As with a measured covariance, the weakest directions are not trusted.
    whitener = (vectors / np.sqrt(np.maximum(values, 1e-3))) @ vectors.T
    return whitener if operator is None else whitener @ operator


def _behind(solver: Partial, operator: jax.Array, sensors: jax.Array) -> Any:
    return solver(operator @ sensors)


def _damped(solver: Partial, sensors: jax.Array) -> Any:
    level = head_error.damping((sensors**2).sum(0).mean())
    return scaled(solver(level * sensors), 1 / level)
