import json
import shutil

import jax.numpy as jnp
import mne
import numpy as np
import pytest
from scipy.io import savemat

import esi_jax
from esi_jax.commands import config
from esi_jax.commands.studies import simulations
from esi_jax.commands.studies.plan import read_study, training_config
from esi_jax.evaluation.levels import at_level
from esi_jax.evaluation.statistics import over_seeds
from esi_jax.head import anatomy
from esi_jax.report import pages
from esi_jax.support.outputs import read_csv
from esi_jax.support.specs import instantiate
from esi_jax.training.step import Trainer
from tests.helpers import TINY_RUN, build_trainer, template

pytestmark = pytest.mark.slow

BUDGETS = ["paper", "cpu", "smoke"]
# Each study, and the network of it that is trained here.
STUDIES = {
    "huang_snr": "dae",
    "huang_extent": "dae",
    "huang_patterns": "dae",
    "huang_correlation": "dae",
    "huang_denoising": "dae",
    "huang_set_size": "1500 samples",
    "huang_train_snr": "trained at −5 dB",
    "huang_kernels": "base",
    "huang_strides": "base",
    "huang_maps": "rising",
    "huang_loss_weights": "both",
    "deep_meg_dipoles": "deep_meg",
    "deep_meg_extended": "deep_meg",
    "deep_meg_depth": "deep_meg",
    "topo_snr": "topo_cnn",
    "topo_depth": "topo_cnn",
    "reynaud": "cnn1d on sereega",
    "leaderboard": "dae",
    "beyond_huang": "patchnet",
    "recordings": "cednet",
}
SIMULATED = [name for name in STUDIES if name != "recordings"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.mark.parametrize("name", SIMULATED)
def test_study_runs(cli, tmp_path, runs, name, monkeypatch):
    monkeypatch.setattr(pages, "maps_figure", lambda *_: None)  # slow, and tested with `evaluate`
    solver = config.load("experiment", [f"experiment={name}"])["experiment"]["solvers"][-1]
    methods = [STUDIES[name], "sloreta" if name.startswith(("leader", "beyond")) else solver]
    cli("experiment", name, "budget=smoke", f"only=[{','.join(methods)}]", f"runs={runs}", "out=x")
    rows = read_csv(tmp_path / "x" / "results.csv")
    (summary,) = tmp_path.glob("x/evaluations/*/summary.csv")
    metric = list(rows[0])[4]
    assert [row["method"] for row in rows[:2]] == methods
    assert [row["samples_seen"] for row in rows[:2]] == ["8", ""]
    assert {row[metric] for row in rows} <= {row[metric] for row in read_csv(summary)}
    assert np.isfinite([float(row[metric]) for row in rows]).all()
    assert "scores mean nothing" in (tmp_path / "x" / "report.html").read_text()
    assert (tmp_path / "x" / "figure.png").exists()
    if name == "deep_meg_depth":  # Table 5
        assert [(row["level"], row["active_dle_paper"]) for row in rows[::2]] == [
            ("cortical", "5.59"),
            ("deep", "12.3"),
        ]


def test_a_study_repeats_only_what_is_unfinished(cli, tmp_path, runs, monkeypatch):
    command = ["experiment", "huang_snr", "budget=smoke", "only=[dae]", f"runs={runs}", "out=x"]
    cli(*command)
    first = read_csv(tmp_path / "x" / "results.csv")
    monkeypatch.delattr(Trainer, "step")
    shutil.rmtree(tmp_path / "x" / "evaluations")
    cli(*command)
    monkeypatch.delattr(simulations.evaluate, "run")
    cli(*command)
    assert read_csv(tmp_path / "x" / "results.csv")[0]["rmse"] == first[0]["rmse"]
    with pytest.raises(SystemExit, match="different results"):
        cli("experiment", "topo_snr", "out=x")


def test_two_variants_may_turn_out_to_be_one_run(cli, tmp_path, runs):
    variants = "only=[base,temporal encoder 8]"  # the smoke network's stride is 8 already
    cli("experiment", "huang_strides", "budget=smoke", variants, f"runs={runs}", "out=x")
    base, variant = read_csv(tmp_path / "x" / "results.csv")
    assert (base["rmse"], variant["method"]) == (variant["rmse"], "temporal encoder 8")


def test_recordings_study_takes_a_users_file_and_names_what_is_missing(cli, tmp_path, monkeypatch):
    for key in ("MNE_DATASETS_SAMPLE_PATH", "MNE_DATASETS_SPM_FACE_PATH"):
        monkeypatch.setenv(key, str(tmp_path))
    with pytest.raises(SystemExit, match="data=DIR"):
        cli("experiment", "recordings", "out=none")
    model, times = template(), np.arange(-40, 40) / 200
    source = np.linalg.norm(model.space.positions - (40, -55, -18), axis=1).argmin()
    data = np.outer(model.gain[:, source, 0], np.exp(-(((times - 0.17) / 0.02) ** 2)))
    data += 0.01 * data.max() * np.random.default_rng(0).normal(size=data.shape)
    info = mne.create_info(model.channel_names, 200, "eeg")
    mne.EvokedArray(1e-5 * data / data.max(), info, times[0]).save(tmp_path / "face-ave.fif")
    options = "experiment.analyses.face.options"
    cli(
        *("experiment", "recordings", "budget=smoke", "only=[sloreta,cednet]", "out=x"),
        *(f"+{options}.recording=face-ave.fif", f"~{options}.events", f"~{options}.band"),
        f"{options}.picks=eeg",
    )
    solver, network = read_csv(tmp_path / "x" / "results.csv")
    assert float(solver["mm_from_expected"]) < 10
    assert network["method"] == "cednet"
    (run,) = tmp_path.glob("x/runs/*/run.json")
    assert json.loads(run.read_text())["start"] == pytest.approx(0.15)
    assert "<li>seizure_1</li>" in (tmp_path / "x" / "report.html").read_text()


def _response(info, fields, latency, times):
    """Return one source's bump, 30 times above the noise of each kind of sensor."""
    kinds = np.array(info.get_channel_types())
    levels = np.array([np.abs(fields[kinds == kind]).max() for kind in kinds]) / 30
    noise = levels[:, None] * np.random.default_rng(0).normal(size=(len(kinds), len(times)))
    return noise + np.outer(fields, np.exp(-(((times - latency) / 0.012) ** 2)))


def test_the_papers_own_recordings_are_found_and_cut_as_their_files_have_them(cli, tmp_path, info):
    study = read_study(config.load("experiment", ["experiment=recordings"]))
    paths = {
        name: tmp_path / x["local"]["recording"]
        for name, x in study.analyses.items()
        if "local" in x
    }
    sphere = mne.make_sphere_model((0, 0.012, 0.045), 0.105)

    def field(place_mm):
        place = mne.transforms.apply_trans(
            np.linalg.inv(anatomy.head_to_mri()), np.divide([place_mm], 1000)
        )
        dipole = mne.setup_volume_source_space(pos={"rr": place, "nn": np.eye(3)[2:]})
        forward = mne.make_forward_solution(info, None, dipole, sphere)
        by_name = dict(zip(forward["sol"]["row_names"], forward["sol"]["data"][:, 1], strict=True))
        return 2e-8 * np.array([by_name[name] for name in info.ch_names])

    # Each file also holds another event, whose source lies elsewhere.
    trials = {
        "median_nerve_meg": (0.035, {2: (40, -25, 52), 1: (-40, -25, 52)}),
        "famous_faces": (
            0.204,
            {5: (40, -55, -18), 6: (40, -55, -18), 7: (40, -55, -18), 13: (-40, 20, 30)},
        ),
    }
    times = np.arange(-75, 175) / 250
    for name, (latency, places) in trials.items():
        codes = np.tile(list(places), 4)
        data = np.hstack(
            [
                np.outer(field(x), np.exp(-(((times - latency) / 0.012) ** 2)))
                for x in places.values()
            ]
            * 4
        )
        data += _response(info, field(places[codes[0]]), np.inf, np.zeros(data.shape[1]))
        raw = mne.io.RawArray(data, info)
        line = np.outer(codes, (times >= 0) & (times < 0.02)).reshape(1, -1)
        trigger = mne.io.RawArray(line, mne.create_info(["STI101"], 250, "stim"))
        paths[name].parent.mkdir(parents=True)
        raw.add_channels([trigger], force_update_info=True).save(paths[name])
    eeg, times = mne.pick_types(info, eeg=True), np.arange(-75, 125) / 250
    spike = {"label": np.array(info.ch_names, object)[eeg], "time": times, "dimord": "chan_time"}
    paths["frontal_spike"].parent.mkdir()
    savemat(
        paths["frontal_spike"], spike | {"avg": _response(info, field((-30, 0, 55)), 0, times)[eeg]}
    )

    cli("experiment", "recordings", "only=[leadnet]", f"data={tmp_path}", "out=x")
    rows = {row["recording"]: row for row in read_csv(tmp_path / "x" / "results.csv")}
    assert set(rows) >= {*trials, "frontal_spike"}
    for name in (*trials, "frontal_spike"):
        assert float(rows[name]["mm_from_expected"]) < 25, name
    assert float(rows["famous_faces"]["x"]) > 0
    assert (
        "Averaged 12 epochs of '5', '6', '7'."
        in json.loads(
            (tmp_path / "x" / rows["famous_faces"]["report"]).with_name("summary.json").read_text()
        )["notes"]
    )


def test_the_deep_half_lies_nearest_to_the_source_that_is_farthest_from_the_sensors(tmp_path):
    head = esi_jax.make_head(n_sources=100)
    gaps = np.linalg.norm(head.positions[:, None] - head.sensor_positions, axis=2)
    deep_point = head.positions[gaps.mean(1).argmax()]

    def distance(case):
        return jnp.linalg.norm(case.sample.centres_mm[0] - deep_point)

    options = {"head": head, "samples": 10, "metrics": distance, "halves_by": "deep_point"}
    scores = np.sort(esi_jax.evaluate(["mne"], out=tmp_path / "x", **options)["distance"])
    means = {row["subset"]: float(row["distance"]) for row in read_csv(tmp_path / "x/summary.csv")}
    assert [means["deep"], means["cortical"]] == pytest.approx(scores.reshape(2, 5).mean(1))
    with pytest.raises(esi_jax.InputError, match="out="):
        esi_jax.evaluate(["mne"], **options)


@pytest.mark.parametrize("budget", ["paper", "cpu"])
def test_every_recipe_and_test_of_the_long_budgets_is_valid(budget):
    recipes, tests = set(), {}
    for name in STUDIES:
        settings = config.load("experiment", [f"experiment={name}", f"budget={budget}"])
        study = read_study(settings)
        for recipe in set(study.networks.values()) - recipes:
            assert build_trainer(training_config(recipe, settings, 0)).settings.steps >= 180
        recipes |= set(study.networks.values())
        if budget == "cpu":
            continue  # it has the same tests
        for line in set(study.tests.values()) - set(tests):
            tests[line] = test = simulations.evaluation_config(study, line, settings)
            for level in test["levels"]:
                at_level(instantiate(test["simulator"]), test["vary"], level)
        for method, figures in study.published.items():
            assert method in [*study.networks, *study.solvers]
            assert set(figures) <= set(study.metrics)
            for label, values in (pair for by_test in figures.values() for pair in by_test.items()):
                count = 2 if study.halves else len(tests[study.tests[label]]["levels"])
                assert np.size(values) == max(count, 1)


def test_epochs_become_the_papers_steps():
    settings = config.load("experiment", ["experiment=huang_set_size", "budget=paper"])
    run = training_config(read_study(settings).networks["4500 samples"], settings, 0)
    assert run["train"]["steps"] == np.ceil(250 * 4500 / 32)


def test_seeds_give_a_mean_and_a_spread(cli, tmp_path, runs):
    options = ["budget=smoke", "only=[base,sloreta]", f"runs={runs}", "out=x"]
    cli("experiment", "huang_strides", "seeds=[0,5]", *options)
    each = [row for row in read_csv(tmp_path / "x" / "seeds.csv") if row["method"] == "base"]
    first, second = (float(row["rmse"]) for row in each)
    network, solver = read_csv(tmp_path / "x" / "results.csv")
    assert [row["seed"] for row in each] == ["0", "5"]
    assert float(network["rmse"]) == pytest.approx((first + second) / 2)
    assert 0 < float(network["rmse_spread"]) == pytest.approx(abs(first - second) / 2**0.5, 1e-4)
    assert (network["seeds"], solver["seeds"], solver["rmse_spread"]) == ("2", "", "")
    with pytest.raises(SystemExit, match="each seed once"):
        cli("experiment", "huang_strides", "seeds=[1,1]", *options)


def test_a_difference_counts_only_beyond_the_spreads():
    # Each mean has a standard error of 1, and Student's t with one degree of freedom is 12.7.
    scores = {"base": (1, 3), "near": (18, 20), "far": (20, 22)}
    rows = [
        {"test": "", "level": "", "method": method, "seed": seed, "r2": x, "r2_sem": 0}
        for method, both in scores.items()
        for seed, x in enumerate(both)
    ]
    assert [row["r2_differs"] for row in over_seeds(rows, ["r2"])] == ["", False, True]


def test_robustness_scores_a_users_run_on_simulations_and_recordings(cli, tmp_path, monkeypatch):
    cli("train", *TINY_RUN, "train.steps=2", "out=mine")
    esi_jax.example_evoked().save("one-ave.fif")
    (tmp_path / "truth.tsv").write_text("file\tmni\twindow\none-ave.fif\t-40,-25,52\t0.08,0.12\n")
    monkeypatch.setattr(pages, "maps_figure", lambda *_: None)
    tests = config.load("experiment", ["experiment=robustness"])["experiment"]["tests"]
    fewer = {label: line.replace("true_heads=8", "true_heads=1") for label, line in tests.items()}
    load = config.load

    def with_one_head(command, overrides=()):
        settings = load(command, overrides)
        if command == "experiment":
            settings["experiment"]["tests"], settings["budget"]["brief"] = fewer, False
        return settings

    monkeypatch.setattr(config, "load", with_one_head)
    command = ["robustness", "methods=[mine]", "only=[mine,sloreta]", "budget=smoke", "out=x"]
    cli("experiment", *command, "data=truth.tsv")
    rows = read_csv(tmp_path / "x" / "results.csv")
    assert len(rows) == 2 * (3 + 3 * 3)
    assert len({row["rmse"] for row in rows if row["method"] == "mine"}) == 12
    real = {row["method"]: row for row in read_csv(tmp_path / "x" / "real.csv")}
    assert float(real["sloreta"]["error_mm"]) < 20
    assert real["mine"]["count"] == "1"
    moved = esi_jax.example_evoked()
    moved.data = moved.data[::-1]
    moved.save("one-ave.fif", overwrite=True)
    cli("experiment", *command, "data=truth.tsv")
    assert read_csv(tmp_path / "x" / "real.csv")[1]["error_mm"] != real["sloreta"]["error_mm"]
