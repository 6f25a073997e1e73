import jax
import jax.numpy as jnp
import mne
import numpy as np
import pytest
from scipy.signal import hilbert
from sklearn import metrics as sk

import esi_jax
from esi_jax.head import Head
from esi_jax.metrics import METRICS, Case, otsu_threshold, score
from esi_jax.metrics.registry import ON_HOST
from esi_jax.simulate import Sample
from esi_jax.support import presets
from tests.helpers import draw

# Six sources on a line, 10 mm apart. The second and third are active, centred on the second.
TRUTH = np.outer([0, 2, 1, 0, 0, 0], [0.0, 1, 0.5])
ESTIMATE = np.outer([0, 0, 2, 0, 1.5, 0], [0.0, 0.5, 1])
DIAMETER = 50


def line_of(count):
    own = jnp.arange(count)[:, None]
    positions = jnp.zeros((count, 3)).at[:, 0].set(10 * own[:, 0])
    return Head(
        jnp.eye(count),
        positions,
        jnp.full(count, 2.0),
        own,
        own,
        0.0 * own,
        positions,
        (0,) * count,
    )


@jax.jit
def all_scores(estimate, truth):
    head, centres = line_of(len(truth)), jnp.array([1, 0])
    sample = Sample(
        truth,
        truth,
        truth,
        centres,
        head.positions[centres],
        jnp.array([True, False]),
        jnp.ones(()),
    )
    return score(Case(estimate, sample, head, 100), [x for x in METRICS if x not in ON_HOST])


def test_values_worked_out_on_a_small_case():
    cosine = 2 * 1 / (np.sqrt(5) * 2.5 * 1.25)
    squared_error = 1 + 0.25 + 0 + 0.75**2 + 0.375**2 + 0.75**2  # each matrix over its peak of 2
    envelopes = [
        np.abs(hilbert(course)) / np.linalg.norm(hilbert(course))
        for course in (TRUTH[1], ESTIMATE[2])
    ]
    expected = {
        "auc": (4 / 6 + 1.5 / 2) / 2,  # pairs won, against three near sources and one far
        "rmse": 2 - 2 * cosine,
        "sensor_rmse": 2 - 2 * cosine,
        "sd": np.sqrt(400 * 2.25 / 6.25),
        "dle": 0,
        "otsu_dle": 0,
        "r2": 1 - 4 * squared_error / 2.5,
        "active_dle": 10,
        "active_volume": 4,
        "envelope_nrmse": np.linalg.norm(envelopes[0] - envelopes[1]),
        "iou": 0,  # only the second source has half of the true peak energy
        "peak_error": 10,
        "le": 10,
        "peak_auc": 5.5 / 8,
        "nmse": (1 + 0.375**2) / 6,
        "psnr": -10 * np.log10(squared_error / 18),
        "time_error": 10,
        "reprojection_error": squared_error / 18,
    }
    assert all_scores(ESTIMATE, TRUTH) == pytest.approx(expected, rel=1e-5)


def test_dle_measures_to_the_strongest_estimate_around_each_source():
    assert all_scores(np.outer([3, 1, 1, 0, 2, 0], [0.0, 1, 1]), TRUTH)["dle"] == pytest.approx(
        (10 + 20) / 2
    )


def test_otsu_dle_ignores_specks():
    scores = all_scores(np.outer([0.01, 0, 1, 0, 0, 0], [0.0, 1, 1]), TRUTH)
    assert (scores["dle"], scores["otsu_dle"]) == (5, 0)


@pytest.mark.parametrize("name", sorted(set(presets.names("simulator")) - {"unlabelled"}))
def test_a_perfect_estimate_has_the_best_value_of_every_metric(small_head, name):
    best = dict.fromkeys(METRICS, 0) | {"auc": 1, "peak_auc": 1, "iou": 1, "r2": 1, "psnr": 120}
    del best["active_volume"]  # a description: neither more nor less is better
    for metric in ON_HOST[1:]:  # a map has no peak for a source that touches a stronger one
        del best[metric]

    def perfect(sample):
        # Two metrics compare with the sensors, which noise or a wrong head would move.
        exact = small_head.project(sample.sources)
        sample = sample._replace(sensors=exact, clean=exact)
        return score(Case(sample.sources, sample, small_head, 100), best)

    if name in (
        "realistic",
        "anything",
        "as_recorded",
        "compact",
    ):  # their artefacts need the sensors' types
        whole = esi_jax.make_head(montage="biosemi16", n_sources=100)
        samples, small_head = jax.device_get(esi_jax.draw(name, whole, 8)), whole.bare()
    else:
        samples = draw(name, small_head, 8)
    scores = jax.jit(lambda batch: jax.lax.map(perfect, batch))(samples)
    for metric, values in scores.items():
        with_source = np.asarray(values)[samples.active.any(1)]
        np.testing.assert_allclose(with_source, best[metric], atol=1e-4, err_msg=metric)


@pytest.mark.parametrize("filler", [0.0, np.nan])
def test_an_empty_estimate_scores_worst(filler):
    empty, poor = all_scores(np.full((6, 3), filler), TRUTH), all_scores(ESTIMATE, TRUTH)
    assert np.isfinite(list(empty.values())).all()
    assert (empty["rmse"], empty["le"], empty["sd"], empty["auc"]) == (4, DIAMETER, DIAMETER, 0)
    higher_is_better = {"auc", "peak_auc", "psnr"}
    assert empty.pop("r2") == 1 - 6.25 / 2.5  # unbounded below, so silence keeps what it earns
    assert empty.pop("iou") == 0
    assert all((empty[name] < poor[name]) == (name in higher_is_better) for name in empty)


def test_agreement_with_scikit_learn_and_mne():
    rng = np.random.default_rng(0)
    truth = np.outer((np.arange(40) < 6) * np.r_[1, 3, np.ones(38)], rng.normal(size=9))
    estimate = (truth + rng.normal(size=truth.shape)).round(1)
    scores, active = all_scores(estimate, truth), truth.any(1)
    energy, instant = (estimate**2).sum(1), np.abs(truth[1]).argmax()
    fields = [np.arange(8), np.r_[:6, 8:40]]
    assert scores["auc"] == pytest.approx(
        np.mean([sk.roc_auc_score(active[f], energy[f]) for f in fields]), abs=1e-5
    )
    assert scores["peak_auc"] == pytest.approx(
        sk.roc_auc_score(active, np.abs(estimate[:, instant]))
    )
    flat = np.outer(active, truth[0])
    noisy = flat + rng.normal(size=flat.shape)
    found = (noisy**2).sum(1) > (noisy**2).sum(1).max() / 2
    assert 0 < all_scores(noisy, flat)["iou"] == pytest.approx(sk.jaccard_score(active, found))
    pooled = 1 - sk.mean_squared_error(truth, estimate) / truth.var(1).mean()
    assert scores["r2"] == pytest.approx(pooled, rel=1e-4)
    true_stc, stc = (mne.VolSourceEstimate(x, [np.arange(40)], 0, 0.01) for x in (truth, estimate))
    assert scores["rmse"] == pytest.approx(
        2 - 2 * mne.simulation.metrics.cosine_score(true_stc, stc, per_sample=False), rel=1e-4
    )


def test_otsu_minimises_the_variance_within_its_classes():
    rng = np.random.default_rng(0)
    values = np.abs(np.r_[rng.normal(0.2, 0.1, 400), rng.normal(0.7, 0.15, 100)])
    cuts = np.linspace(0.1, 0.9, 400)
    within = [
        sum(len(part) * part.var() for part in (values[values < cut], values[values >= cut]))
        for cut in cuts
    ]
    assert otsu_threshold(jnp.asarray(-values)) == pytest.approx(cuts[np.argmin(within)], abs=0.02)
