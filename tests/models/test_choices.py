"""The few atoms that stand for a posterior, against its exact moments."""

import numpy as np
import pytest

from esi_jax.models.leadnet.choices import Drawn, Tapered

PLACES = np.tile(np.arange(1000.0), 20)


def odds(centre, width):
    """A sharp hill with half of the mass, on a broad one."""
    hills = [np.exp(-0.5 * ((PLACES - x) / w) ** 2) / w for x, w in ((centre, width), (600, 100))]
    return sum(hills).reshape(20, -1)


@pytest.mark.parametrize("choices", [Drawn, Tapered])
@pytest.mark.parametrize("width", [1, 30])
def test_the_atoms_have_the_posteriors_mean(choices, width):
    indices, shares = choices.representatives(odds(200, width))
    assert shares @ PLACES[indices] == pytest.approx(400, abs=12)


def test_tapered_shares_never_jump():
    picks = [Tapered.representatives(odds(x, 10)) for x in np.linspace(200, 205, 200)]
    shares = np.array([np.bincount(*pick, len(PLACES)) for pick in picks])
    assert np.abs(shares[-1] - shares[0]).sum() > 0.2
    assert np.abs(np.diff(shares, axis=0)).max() < 1e-3


@pytest.mark.parametrize("presence", [[1.0, 0, 1], [0.0, 0, 0], [0.1, 0.9, 0.1]])
def test_both_take_the_same_largest_when_existence_is_clear(presence):
    values, presence = np.array([1.0, 5, 3]), np.array(presence)
    assert Tapered.largest(values, presence, 9) == Drawn.largest(values, presence, 9)
