"""The default method: unrolled sparse Bayesian learning, which gives the sources' intensity."""

from esi_jax.models.intensity.network import Intensity, IntensityNet

__all__ = ["Intensity", "IntensityNet"]
