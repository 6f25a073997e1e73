"""How well each set of candidates, with or without widespread activity, explains one field.

The field y of one time course is Gaussian, with the covariance τI + βD + Σⱼ FⱼFⱼᵀ. D is that of
widespread activity, and Fⱼ spans a candidate's field and those just around it. Real noise is often
louder than its baseline, so τ and β are summed over.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit, logsumexp, softmax

LEVELS = 1.5 ** np.arange(12)  # τ
LEVEL_TAIL = 2.0  # the prior of τ falls with this power of it
DIFFUSE = np.r_[0, 2.0 ** np.arange(-2, 12)]  # β, in units of the stated noise
WIDESPREAD_FROM = 6.0  # a lower β is what noise and a wrong head leave
LEAST_WIDESPREAD = 1.0
LOG_ODDS_OF_A_SOURCE = -9.0  # against the few thousand places and directions that can be told apart
LOG_ODDS_OF_A_TWIN = -2.0  # at the mirror site of one with the same time course
LOG_ODDS_OF_SYNCHRONY = -3.0  # of any other two things
LOG_ODDS_OF_WIDESPREAD = -2.0
LOG_ODDS_OF_WITHHELD = -35.0  # of a candidate that the method did not offer
TWIN_SUPPORT = 2.0  # joins a method's own log odds, which know nothing of mirror sites


class Weighed(NamedTuple):
    """The posterior of one time course.

    Attributes:
        both: That each candidate exists beside widespread activity.
        amplitudes: Of each one's first column, given that it exists.
        diffuse: βΣ⁻¹y, given widespread activity. D times this is its field.
    """

    existence: Float[np.ndarray, "candidates"]
    widespread: float
    both: Float[np.ndarray, "candidates"]
    amplitudes: Float[np.ndarray, "candidates"]
    diffuse: Float[np.ndarray, "components"]


def weigh(
    field: Float[np.ndarray, "components"],
    diffuse: Float[np.ndarray, "components"],
    factors: Sequence[Float[np.ndarray, "components few"]],
    presence: Sequence[float],
    vagueness: Sequence[float],
    twins: np.ndarray,
    own_noise: float,
    knows_kinds: bool,
) -> Weighed:
    """In the eigenvectors of D, whose eigenvalues are `diffuse`.

    Args:
        presence: The method's own probability of each candidate, the strongest first.
        vagueness: The logarithm of how many times more places fit each one than its factor spans.
        twins: Candidates × candidates: whether two lie at mirror sites.
        own_noise: The share of the noise that is the recording's, and not the head's error.
        knows_kinds: Whether the method has learnt to withhold a candidate from widespread activity.
    """
    levels, sizes = (x.ravel() for x in np.meshgrid(LEVELS, DIFFUSE))
    is_wide = sizes >= max(WIDESPREAD_FROM * own_noise, LEAST_WIDESPREAD)
    variances = (1 + (levels - 1) * own_noise)[:, None] + sizes[:, None] * diffuse
    prior = -LEVEL_TAIL * np.log(levels) + np.where(is_wide, LOG_ODDS_OF_WIDESPREAD, 0)
    alone = prior - (field**2 / variances + np.log(variances)).sum(1) / 2
    columns = np.hstack([np.zeros((len(field), 0)), *factors])
    owners = np.repeat(np.arange(len(factors)), [x.shape[1] for x in factors])
    grams, matches = columns.T @ (columns / variances[..., None]), (field / variances) @ columns
    sets = np.array(list(itertools.product([False, True], repeat=len(factors))), bool)
    scores, means = np.zeros((len(sets), len(sizes))), np.zeros((len(sets), *matches.shape))
    for number, members in enumerate(sets):
        own = np.flatnonzero(members[owners])
        precision = np.eye(len(own)) + grams[:, own][:, :, own]
        means[number][:, own] = np.linalg.solve(precision, matches[:, own, None])[..., 0]
        gain = ((means[number] * matches).sum(1) - np.linalg.slogdet(precision)[1]) / 2
        scores[number] = alone + gain + _log_prior(members, twins, is_wide)
        scores[number] += members @ vagueness

    chances = np.minimum(presence, 1.0)
    if not knows_kinds:  # its doubt whether there is a signal says nothing of the signal's kind
        chances[:1] += (1 - chances[:1]) * softmax(scores[0])[is_wide].sum()
    by_set = _with_offers(logsumexp(scores, 1), sets, chances, twins)
    weights = by_set[:, None] * softmax(scores, 1)
    wide, existence = weights * is_wide, by_set @ sets
    firsts = np.searchsorted(owners, np.arange(len(factors)))
    amplitudes = np.einsum("sg,sgc->c", weights, means)[firsts] / (existence + 1e-300)
    left = wide.sum(0)[:, None] * field - np.einsum("sg,sgc->gc", wide, means) @ columns.T
    pull = sizes @ (left / variances) / (wide.sum() + 1e-300)
    return Weighed(existence, float(wide.sum()), wide.sum(1) @ sets, amplitudes, pull)


def _with_offers(
    scores: Float[np.ndarray, "sets"], sets: np.ndarray, presence: np.ndarray, twins: np.ndarray
) -> Float[np.ndarray, "sets"]:
    """The method offers each candidate with its own probability, and the sets then compete."""
    support = TWIN_SUPPORT * (twins * presence).max(1, initial=0)
    chances = expit(logit(presence) + support)
    offers = np.where(sets, chances, 1 - chances).prod(1)
    withheld = (sets[:, None] < sets).sum(2)
    return offers @ softmax(scores + LOG_ODDS_OF_WITHHELD * withheld, 1)


def _log_prior(members: np.ndarray, twins: np.ndarray, is_wide: np.ndarray) -> np.ndarray:
    paired = int(np.tril(twins[members][:, members], -1).any(1).sum())
    free = int(members.sum()) - paired
    synchronies = np.maximum(free + is_wide - 1, 0)
    odds = free * LOG_ODDS_OF_A_SOURCE + paired * LOG_ODDS_OF_A_TWIN
    return odds + synchronies * LOG_ODDS_OF_SYNCHRONY
