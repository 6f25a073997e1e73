"""Metrics for several sources, and that no metric rewards a map which says nothing."""

import jax.numpy as jnp
import numpy as np
import ot
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import esi_jax
from esi_jax.evaluation.calibration import calibration_rows, statements
from esi_jax.metrics import METRICS, Case
from esi_jax.metrics.registry import HIGHER_IS_BETTER, score_on_host
from esi_jax.peaks import Peak
from esi_jax.peaks.location import Location
from esi_jax.simulate import Sample
from tests.metrics.test_metrics import line_of

HEAD = line_of(30)  # sources 10 mm apart
POSITIONS = np.asarray(HEAD.positions)
# As their papers define them. docs/methods.md says how each can be gamed.
ONLY_FOR_ITS_PAPER = {"dle": "random", "otsu_dle": "random", "active_dle": "constant"}


def case(true, claims, estimate=None):
    """`claims` has the probability of a peak at each of some sources."""
    sources, centres = np.eye(30)[true].sum(0)[:, None], np.array([*true, 0])
    active = np.arange(len(centres)) < len(true)
    sample = Sample(sources, sources, sources, centres, POSITIONS[centres], active, np.ones(()))
    peaks = [
        Peak(n, POSITIONS[n], p, location=Location.of(np.eye(30)[n], POSITIONS, np.full(30, 2.0)))
        for n, p in claims.items()
    ]
    return Case(np.ones((30, 1)) if estimate is None else estimate, sample, HEAD, 100, None, peaks)


def scores(*arguments):
    names = ("precision", "recall", "f1", "match_error")
    return [score_on_host(case(*arguments), name) for name in names]


def test_emd_along_a_line_is_the_area_between_the_cumulative_masses():
    estimate = np.random.default_rng(0).normal(size=(30, 1))
    expected = stats.wasserstein_distance([30, 200], POSITIONS[:, 0], None, abs(estimate[:, 0]))
    assert score_on_host(case([3, 20], {}, estimate), "emd") == pytest.approx(expected)


def test_emd_is_pots_exact_value(small_head):
    sample = esi_jax.draw("erp", small_head, 1)
    estimate, truth = small_head.lead_field.T @ sample.sensors[0], sample.sources[0]
    masses = [np.linalg.norm(np.float64(x), axis=1) for x in (estimate, truth)]
    costs = cdist(small_head.positions, small_head.positions)
    one = Sample(*(None if x is None else x[0] for x in sample))
    found = esi_jax.metrics.score(Case(estimate, one, small_head, 100), ["emd"])["emd"]
    assert found == pytest.approx(ot.emd2(*(x / x.sum() for x in masses), costs), 1e-5)


def test_a_peak_serves_one_source_and_a_doubtful_one_is_no_claim():
    assert scores([3, 5], {4: 0.9}) == pytest.approx([1, 1 / 2, 2 / 3, (10 + 60) / 2])
    assert scores([3], {3: 0.9, 4: 0.9, 20: 0.9}) == pytest.approx([1 / 3, 1, 1 / 2, 0])
    assert scores([3], {4: 0.3}) == pytest.approx([0, 0, 0, 10])


def test_noise_alone_counts_through_its_false_peaks():
    np.testing.assert_array_equal(scores([], {}), [1, np.nan, 1, np.nan])
    np.testing.assert_array_equal(scores([], {7: 0.8}), [0, np.nan, 0, np.nan])


def test_calibration_counts_the_peaks_that_exist_and_the_regions_that_hold():
    cases = [case([3], {3: 0.95}), case([3], {5: 0.95}), case([3], {20: 0.95}), case([], {9: 0.3})]
    stated = [x for one in cases for x in statements(one, 35)]
    doubtful, sure, region = calibration_rows({"mine": stated})
    assert (doubtful["stated"], doubtful["observed"]) == (0.3, 0)
    assert (sure["count"], sure["observed"]) == (3, pytest.approx(2 / 3))
    assert (region["about"], region["count"], region["observed"]) == ("region", 2, 0.5)


@pytest.fixture(scope="module")
def means():
    methods = {
        "constant": lambda sensors, head: jnp.ones((head.n_sources, sensors.shape[1])),
        "silent": lambda sensors, head: jnp.zeros((head.n_sources, sensors.shape[1])),
        "random": "chance",
    }
    methods |= {"oracle": "oracle", "sloreta": "sloreta"}
    simulator = esi_jax.make_simulator("erp", count=1, snr_db=10)
    head = esi_jax.make_head(montage="biosemi32", n_sources=300)
    table = esi_jax.evaluate(methods, head=head, simulator=simulator, samples=24, metrics=None)
    return table.groupby("method").mean(numeric_only=True)


@pytest.mark.parametrize("name", [x for x in METRICS if x != "active_volume"])
def test_the_truth_scores_best_and_a_map_that_says_nothing_scores_badly(means, name):
    errors = means[name] * (-1 if name in HIGHER_IS_BETTER else 1)
    if name != "reprojection_error":  # which is against the noisy sensors
        assert errors["oracle"] <= errors.min() + 1e-5
    for empty in {"constant", "random", "silent"} - {ONLY_FOR_ITS_PAPER.get(name)}:
        assert errors[empty] > errors["sloreta"], empty
