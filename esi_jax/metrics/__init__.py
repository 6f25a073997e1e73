"""Every metric of the five papers. They use one name for different things, so each has its own."""

from esi_jax.metrics.common import Case, otsu_threshold
from esi_jax.metrics.registry import METRICS, score

__all__ = ["METRICS", "Case", "otsu_threshold", "score"]
