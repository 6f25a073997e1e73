import csv
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import esi_jax
from esi_jax.evaluation.levels import at_level
from esi_jax.support.specs import describe, flatten
from tests.helpers import TINY_RUN


def rows(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("trian", "did you mean 'train'"),
        ("train model.temporal_kernal=3", "did you mean 'model.temporal_kernel'"),
        ("train seed=1 --config-dir . train.stepz=3", "did you mean 'train.steps'"),
        ("train seed=1,2 -m train.stepz=3", "did you mean 'train.steps'"),
        ("train model=cedent", "did you mean 'cednet'"),
        ("train +model.depth=3", "CedNet has no option 'depth'"),
        ("train model.temporal_kernel=3,5", "add -m"),
        ("train model.temporal_kernel=0", "at least 1"),
        ("train model.temporal_stride=3", "powers of two"),
        ("train train.steps=many", "train.steps must be a whole number"),
        ("train model=sifnet loss=mse", "use loss=active_regions"),
        ("train recording=absent.fif", "recording not found"),
        ("train train.precision=float16", "did you mean 'bfloat16'"),
        ("train model=leadnet_tune train.precision=bfloat16", "use train.precision=float32"),
        ("train model=patchnet train.precision=bfloat16", "use train.precision=float32"),
        ("train model.form=fast", "choose from auto, dense, literal"),
        ("train hosts.count=2", "set hosts.coordinator=ADDRESS:PORT"),
        ("summarize .", "takes DIR and metric=NAME"),
        ("experiment huang_sn", "did you mean 'huang_snr'"),
        ("experiment huang_snr budget=gpu", "choose from cpu, paper, smoke"),
        ("experiment huang_snr only=[cnn1d]", "unknown method under only="),
        ("localize", "recording=FILE"),
        ("localize recording=absent.fif method=sloretta", "did you mean 'sloreta'"),
        ("localize recording=absent.fif method=.", "not a training run"),
        ("localize recording=absent.fif window=0.1", "[start,end]"),
        ("evaluate methods=[mne] +options.mne.lambda=1", "mne has no option 'lambda'"),
        ("evaluate metrics=[rsme]", "did you mean 'rmse'"),
        ("evaluate methods=[mne,MNE]", "each method once"),
        ("evaluate vary=snr", "go together"),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, message):
    with pytest.raises(SystemExit) as stopped:
        cli(*arguments.split(), "out=result")
    assert message in stopped.value.code
    assert "\n" not in stopped.value.code
    assert not Path("result").exists()


def test_help_lists_the_options(cli, capsys):
    with pytest.raises(SystemExit):
        cli("train", "--help")
    text = capsys.readouterr().out
    assert "temporal_kernel: 5" in text
    assert "deep_meg" in text


@pytest.mark.slow
def test_a_sweep_leaves_scored_runs_that_evaluate_compares(cli):
    cli("train", "-m", *TINY_RUN, "train.steps=3", "loss.source_weight=1,15", "out=a sweep=1")
    runs = [Path("a sweep=1", job) for job in "01"]
    assert [len(list(run.glob("wandb/offline-run-*/*.wandb"))) for run in runs] == [1, 1]
    assert len({json.loads((run / "run.json").read_text())["id"] for run in runs}) == 2
    runs[1].rename("=cmd()")

    options = ["vary=snr", "levels=[-5,20]", "samples=12", "metrics=[rmse,le]", "out=compared"]
    cli("evaluate", f"methods=[mne,sloreta,{runs[0]},=cmd()]", *options)
    samples, summary = rows("compared/samples.csv"), rows("compared/summary.csv")
    methods = ["mne", "sloreta", str(runs[0]), "'=cmd()"]
    assert len(samples) == 2 * 4 * 12
    groups = [
        [float(r["rmse"]) for r in samples if (r["level"], r["method"]) == ("20", m)]
        for m in methods
    ]
    noisy, clean = (row for row in summary if (row["method"], row["subset"]) == ("mne", "all"))
    assert float(clean["rmse"]) == pytest.approx(np.mean(groups[0]))
    assert float(clean["rmse_sem"]) == pytest.approx(np.std(groups[0], ddof=1) / 12**0.5)
    assert float(clean["rmse"]) < float(noisy["rmse"])
    anova = next(
        r for r in rows("compared/anova.csv") if (r["level"], r["metric"]) == ("20", "rmse")
    )
    assert float(anova["F"]) == pytest.approx(stats.f_oneway(*groups).statistic, rel=1e-4)
    assert len(rows("compared/tukey.csv")) == 2 * 2 * 6
    cli("evaluate", f"methods=[{runs[0]}]", "head_error=none", "samples=2", "out=own_head")
    assert len(rows("own_head/samples.csv")) == 2
    with pytest.raises(SystemExit, match="another head"):
        cli("evaluate", f"methods=[{runs[0]}]", "head.n_sources=50")
    with pytest.raises(SystemExit, match="different results"):
        cli("evaluate", "methods=[mne]", *options)


@pytest.mark.parametrize(
    ("vary", "level", "expected"),
    [
        ("extent", [4, 10], {"space.areas": [4, 10], "space.count": 2}),
        ("depth", 30, {"space.depth_mm": [25, 35]}),
        ("count", 3, {"space.count": 3}),
        ("correlation", 0.9, {"waveform.correlation": 0.9, "space.count": 2}),
    ],
)
def test_levels_change_only_what_they_name(vary, level, expected):
    erp = esi_jax.make_simulator("erp")
    assert flatten(describe(at_level(erp, vary, level))) == flatten(describe(erp)) | expected


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout(tmp_path):
    root = Path(__file__).parents[2]
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=root,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
    script = "from esi_jax.commands import config; print(config.CONF, config.load('train')['seed'])"
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip()
        == f"{tmp_path}/esi_jax/conf 0"
    )
    for name in (
        "report/page.html",
        "report/viewer.js",
        "runs/shipped/leadnet_dipoles.npz",
        "runs/shipped/leadnet_v1.npz",
        "runs/shipped/leadnet_v1.yaml",
        "runs/shipped/leadnet_v2.npz",
    ):
        assert 0 < (tmp_path / "esi_jax" / name).stat().st_size < 1e6
    shipped = tmp_path / "esi_jax/runs/shipped"
    assert sum(file.stat().st_size for file in shipped.glob("cednet_paper_v1*")) < 2e6
    assert rows(shipped / "cednet_paper_v1_curve.csv")[-1]["step"] == "211000"
    test = ["methods=[cednet_paper_v1]", "samples=1000", "metrics=[rmse,auc]", "out=scores"]
    subprocess.run([sys.executable, "-m", "esi_jax", "evaluate", *test], cwd=tmp_path, check=True)
    samples = rows(tmp_path / "scores/samples.csv")
    (published,) = [
        row
        for row in rows(root / "experiments/results/studies/huang_snr.csv")
        if (row["method"], row["level"]) == ("cednet_paper", "-5")
    ]
    for metric in ("rmse", "auc"):
        score = np.mean([float(sample[metric]) for sample in samples])
        assert score == pytest.approx(float(published[metric]), abs=1e-3)
