"""How a few atoms come to stand for a candidate's posterior over all of them."""

import numpy as np
from jaxtyping import Float, Int

from esi_jax.patches import atoms as physics
from esi_jax.support.arrays import Array, namespace

DRAWS = 64
RIVALS = 1000  # of the best atom
# The log Bayes factors over which rivals count. A fit that is averaged widely reads as a poor one,
# and the candidates then share one clear source. A size differs far more between equal fits.
RIVALRY_IN_FIT, RIVALRY_IN_SIZE = 0.25, 5.0
Picked = tuple[Int[Array, "picked"], Float[Array, "picked"]]  # atoms, and shares that sum to 1
Best = tuple[Int[Array, "picked"], Float[Array, "picked"], Float[Array, "picked"]]
Odds = Float[Array, "shapes sources"]
Courses = Float[Array, "picked modes"]


class Drawn:
    """As in training. A tiny change of the data can put one atom in another's place."""

    @staticmethod
    def best(factors: Odds) -> Best:
        """Return the best atoms, their shares in measures of fit, and those in measures of size."""
        whole = namespace(factors).ones(1)
        return physics.best_atom(factors)[None], whole, whole

    @staticmethod
    def representatives(odds: Odds) -> Picked:
        """Return the atoms at even quantiles, with equal shares that carry the odds' gradient."""
        xp = namespace(odds)
        indices = physics.at_quantiles(xp.stop_gradient(odds), (xp.arange(DRAWS) + 0.5) / DRAWS)
        picked = odds.ravel()[indices] + 1e-20
        shares = picked / xp.stop_gradient(picked)
        return indices, shares / shares.sum()

    @staticmethod
    def largest(values: Float[Array, "others"], presence: Array, otherwise: Array) -> Array:
        """Return the largest value among the candidates that exist."""
        xp = namespace(values)
        largest = xp.where(presence > 0.5, values, -xp.inf).max()
        return xp.where(xp.isfinite(largest), largest, otherwise)

    @staticmethod
    def summary(fields: Array, courses: Courses, shares: Array) -> Float[Array, "2 components"]:
        """Return the mean of the atoms' signals, and their main deviation from it."""
        xp = namespace(fields)
        signals = fields * signs(courses) * xp.sqrt((courses**2).sum(1) + 1e-12)
        mean = signals @ shares
        deviations = (signals - mean[:, None]) * xp.sqrt(shares)
        mix = xp.one_hot((deviations**2).sum(0).argmax(), len(shares))
        for _ in range(2):
            mix = deviations.T @ (deviations @ mix)
            mix /= xp.linalg.norm(mix) + 1e-20
        return xp.stack([mean, deviations @ mix])


class Tapered(Drawn):
    """The same quantities, continuous in the data: an atom enters and leaves with a share of 0."""

    @staticmethod
    def best(factors: Odds) -> Best:
        xp = namespace(factors)
        values, indices = xp.top_k(factors.ravel(), min(RIVALS, factors.size))

        def shares(rivalry: float) -> Array:
            odds = xp.exp((values - values[0]) / rivalry)
            odds = odds - odds[-1] + 1e-20
            return odds / odds.sum()

        return indices, shares(RIVALRY_IN_FIT), shares(RIVALRY_IN_SIZE)

    @staticmethod
    def representatives(odds: Odds) -> Picked:
        """Return a priority sample (Duffield et al., J. ACM 54, 2007), with fixed, even numbers.

        Each share falls linearly to 0 at the threshold, and is scaled to keep its expectation.
        """
        xp, odds = namespace(odds), odds.ravel() + 1e-20
        numbers = np.float32((np.arange(1, odds.size + 1) * (5**0.5 - 1) / 2) % 1 + 1e-6)
        priorities, indices = xp.top_k(odds / numbers, min(4 * DRAWS, odds.size))
        ceilings = xp.maximum(odds[indices], threshold := priorities[-1])
        shares = ceilings * (1 - threshold / priorities) / (2 - threshold / ceilings)
        return indices, shares / shares.sum()

    @staticmethod
    def largest(values: Float[Array, "others"], presence: Array, otherwise: Array) -> Array:
        xp = namespace(values)
        exists = xp.clip(2 * presence - 0.5, 0, 1)
        # The mean of `Drawn.largest`, if each exists with this chance.
        order = xp.argsort(-values)
        unmet = xp.cumprod(xp.concatenate([xp.ones(1), 1 - exists[order]]))
        return (unmet[:-1] * exists[order]) @ values[order] + unmet[-1] * otherwise

    @staticmethod
    def summary(fields: Array, courses: Courses, shares: Array) -> Float[Array, "2 components"]:
        """Return the two main patterns of the signals' scatter, which needs no signs."""
        xp = namespace(fields)
        powers, patterns = xp.linalg.eigh(fields * (shares * (courses**2).sum(1)) @ fields.T)
        return (patterns[:, -2:] * xp.sqrt(xp.maximum(powers[-2:] - powers[-3:][0], 0))).T


def signs(courses: Courses) -> Float[Array, "picked"]:
    return namespace(courses).where(courses @ courses[len(courses) // 2] < 0, -1.0, 1.0)
