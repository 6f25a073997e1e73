"""Build a method for the head and the channels that a test leaves it."""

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
from esi_jax.methods import Method
from esi_jax.methods.head_error import HEAD_ERRORS
from esi_jax.simulate import Noise


class Contender(NamedTuple):
    """A method that is built for a head.

    Attributes:
        is_statistic: It has no amplitude of its own.
        states_regions: Any posterior of its own holds all of its uncertainty.
    """

    solver: Partial
    is_statistic: bool = False
    states_regions: bool = True

    @classmethod
    def of(
        cls,
        method: Method,
        head: Head,
        noise: Noise | StoredSamples | None = None,
        kept: Kept | None = None,
    ) -> "Contender":
        """With `noise`, a method that serves any head is told its colour.

        On other people's heads it takes the form that `localize` gives it on a fitted template.
        """
        is_statistic, known = not method.gives_currents, head.as_known()
        if method.is_head_specific:
            solver = method.build(known)
            if kept is not None:
                restore = fill_in(np.asarray(head.lead_field, float), kept.operator, 0.5)
                solver = Partial(_behind, solver, jnp.asarray(restore @ kept.operator))
            return cls(solver, is_statistic)
        frees = head.dipole_fields is not None and method.allows_for_head_error
        if frees and method.for_dipoles:
            method, known = method.for_dipoles(method), head.with_free_dipoles()
        if frees and method.for_field_error:
            method = method.for_field_error(method, HEAD_ERRORS["digitised"].field_error)
        operator = None if kept is None else kept.operator
        if noise is not None:
            operator = _whitened(np.asarray(noise.spatial_covariance(head), float), operator)
        if operator is None:
            return cls(method.build(known), is_statistic, not frees)
        known = known.filtered(jnp.asarray(operator))
        solver = method.build(known if kept is None else kept.sensors_of(known))
        return cls(Partial(_behind, solver, jnp.asarray(operator)), is_statistic, not frees)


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
