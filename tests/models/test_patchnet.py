import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esi_jax
from esi_jax.models import PatchNet


@pytest.mark.parametrize("n_times", [1, 40])
def test_before_any_training_it_finds_the_patch_that_fits_best(head, n_times):
    """With no noise that is the true one, whatever the sign of the data."""
    members, course = np.asarray(head.nearest[300, :4]), np.hanning(n_times + 2)[1:-1]
    sources = np.zeros((head.n_sources, n_times), "f")
    sources[members] = course
    sensors = head.project(jnp.stack([sources, -sources]))
    sensors /= jnp.sqrt((sensors**2).mean())
    network = PatchNet(rounds=3)
    found = jax.jit(network.init_with_output, static_argnums=3)(
        jax.random.key(0), sensors, head, False
    )[0]
    assert set(np.argsort(-np.abs(found[0]).sum(1))[:4]) == set(members)
    assert np.corrcoef(found[0].ravel(), sources.ravel())[0, 1] > 0.95
    np.testing.assert_allclose(found[1], -found[0], atol=1e-3 * np.abs(found).max())


def test_it_refuses_a_single_candidate():
    with pytest.raises(esi_jax.InputError, match=r"model\.patches"):
        PatchNet(patches=1)
