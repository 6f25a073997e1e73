import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import stats

import esi_jax
from esi_jax import InputError, compare
from esi_jax.evaluation.statistics import over_seeds
from esi_jax.support.outputs import read_csv


def table(**methods):
    return pd.DataFrame(
        {"method": name, "seed": seed, "sample": sample, "x": value}
        for name, scores in methods.items()
        for seed, row in enumerate(np.atleast_2d(scores))
        for sample, value in enumerate(row)
    )


def test_with_one_seed_it_is_scipys_paired_test_under_bonferroni():
    a, b, c = np.random.default_rng(0).normal(size=(3, 20)) + np.c_[[0, 1, 0]] + np.arange(20)
    rows = compare(table(a=a, b=b, c=c).sample(frac=1, random_state=0), "a").set_index("method")
    expected = stats.ttest_rel(b, a)
    assert rows.loc["b", "p"] == pytest.approx(2 * expected.pvalue)
    assert rows.loc["b", ["low", "high"]].tolist() == pytest.approx(
        expected.confidence_interval(0.975)
    )


def test_intervals_hold_when_the_seeds_differ_more_than_the_samples():
    rng, held, held_by_samples = np.random.default_rng(0), [], []
    for _ in range(200):
        base = rng.normal(size=30)
        own = base + rng.normal(size=(4, 1)) + 0.3 * rng.normal(size=(4, 30))
        (row,) = compare(table(base=base, own=own), "base").itertuples()
        held.append(row.low < 0 < row.high)
        held_by_samples.append(stats.ttest_rel(own.mean(0), base).pvalue > 0.05)
    assert np.mean(held_by_samples) < 0.3 < 0.91 < np.mean(held) < 0.99


def test_two_seeds_show_a_false_difference_in_at_most_one_trial_of_twenty():
    rng, by_compare, by_study = np.random.default_rng(0), [], []
    for _ in range(300):
        own = rng.normal(size=50) + rng.normal(0, 0.7, (2, 1))
        by_compare.append(compare(table(base=np.zeros(50), own=own), "base")["p"][0] < 0.05)
        rows = [
            {"test": "", "level": "", "method": name, "seed": n, "x": rng.normal(), "x_sem": 0}
            for name in "ab"
            for n in range(2)
        ]
        by_study.append(over_seeds(rows, ["x"])[1]["x_differs"])
    assert np.mean(by_compare) <= 0.05
    assert np.mean(by_study) <= 0.05


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_table_with_greek_labels_compiles(tmp_path):
    scores = table(**{"base": [1, 2, 4], "λ=0.1 Δε Α ο µV": [0, 0, 1], "SNR ≥ −5 ± 2°": [0, 1, 1]})
    body = compare(scores, "base").to_latex()
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(["pdflatex", "-halt-on-error", "a"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout[-500:]
    assert r"$\lambda$=0.1" in body


def test_names_stay_text_in_latex():
    scores = table(**{"base": [1, 2, 4], r"[5%_\input{x}&<": [0, 0, 1]})
    text = compare(scores.rename(columns={"x": "peak_auc"}), "base").iloc[:1].to_latex()
    assert (
        r"peak\_auc & {[}5\%\_\textbackslash{}input\{x\}\&\textless{} & base & 0.333 & $-$2" in text
    )


def test_what_cannot_be_paired_is_refused_or_named():
    with pytest.raises(InputError, match="did you mean 'base'"):
        compare(table(base=[1, 2], own=[1, 2]), "bases")
    with pytest.raises(InputError, match="samples of own, base differ"):
        compare(table(base=[1, 2, 3], own=[1, 2]), "base")
    with pytest.raises(InputError, match="several scores for one sample"):
        compare(table(base=[1, 2], own=[[1, 2], [2, 3]]).drop(columns="seed"), "base")
    with pytest.warns(esi_jax.EsiWarning, match="not finite on 1 samples"):
        (row,) = compare(table(base=[1, 2, 3], own=[1, np.nan, 3]), "base").itertuples()
    assert (row.samples, row.p) == (2, 1)


def test_estimates_from_elsewhere_are_scored_on_the_stored_samples(cli, tmp_path):
    cli("simulate", "samples=6", "seed=3", "head.n_sources=100", "out=set")
    stored, matlab = np.load("set/test_set.npz"), scipy.io.loadmat("set/test_set.mat")
    np.testing.assert_array_equal(matlab["sensors"], stored["sensors"])
    np.testing.assert_allclose(stored["lead_field"] @ stored["sources"], stored["clean"], atol=1e-3)
    assert json.loads((tmp_path / "set" / "result.json").read_text())["format_version"] == 4

    def adjoint(sensors, head):
        return np.asarray(head.lead_field).T @ np.asarray(sensors)

    scipy.io.savemat("mine.mat", {"s": matlab["lead_field"].T @ matlab["sensors"]})
    np.save("truth.npy", stored["sources"])
    cli(
        "evaluate", "test_set=set", "methods=[mine.mat,truth.npy,mne]", "metrics=[rmse,r2]", "out=x"
    )
    scores = pd.DataFrame(read_csv(tmp_path / "x" / "samples.csv")).set_index("method")
    scores = scores[["rmse", "r2"]].astype(float)
    head = esi_jax.make_head(n_sources=100)
    drawn = esi_jax.evaluate(
        {"mine.mat": adjoint, "mne": "mne"}, head=head, samples=6, seed=3, metrics=["rmse", "r2"]
    )
    for name, own in drawn.groupby("method"):
        np.testing.assert_allclose(scores.loc[name], own[["rmse", "r2"]], rtol=1e-3)
    np.testing.assert_allclose(scores.loc["truth.npy"], [[0, 1]] * 6, atol=1e-5)
    assert (tmp_path / "x" / "figure.pdf").read_bytes().startswith(b"%PDF")
    assert "truth.npy &" in (tmp_path / "x" / "summary.tex").read_text()

    holed = stored["sources"] * np.r_[np.nan, np.ones(5)][:, None, None]
    with pytest.warns(esi_jax.EsiWarning, match="not finite"):
        scores = esi_jax.evaluate({"holed": holed}, test_set="set", metrics="rmse")
    np.testing.assert_allclose(scores.set_index("sample")["rmse"], [4, 0, 0, 0, 0, 0], atol=1e-5)
    with pytest.raises(InputError, match=r"here \(6, 100, 40\); got float32 of shape \(6, 40, 100"):
        esi_jax.evaluate({"turned": stored["sources"].mT}, test_set="set")
    with pytest.raises(SystemExit, match="need test_set="):
        cli("evaluate", "methods=[mine.mat]")
    with pytest.raises(SystemExit, match="leave out samples"):
        cli("evaluate", "test_set=set", "methods=[mne]", "samples=100")
