"""Every metric of the five papers, each under a name of its own, and those for several sources.

Example:
    >>> head = esi_jax.make_head(n_sources=100)
    >>> sample = esi_jax.draw("erp", head, 2)
    >>> first = jax.tree.map(lambda x: x[0], sample)
    >>> float(score(Case(first.sources, first, head, 200), ["rmse"])["rmse"])
    0.0
"""

from esi_jax.metrics.common import Case, otsu_threshold
from esi_jax.metrics.registry import METRICS, score

__all__ = ["METRICS", "Case", "otsu_threshold", "score"]
