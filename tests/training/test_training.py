import json
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import mne
import numpy as np
import pytest
import yaml
from matplotlib.image import imread
from scipy import stats

import esi_jax
from esi_jax import InputError, load_run, losses
from esi_jax.api.recipes import as_optimizer
from esi_jax.commands import config
from esi_jax.commands.train import run as train
from esi_jax.patches.posterior import Posterior
from esi_jax.runs.folder import read_history
from esi_jax.runs.older_runs import AsFormat1
from esi_jax.simulate import Sample
from esi_jax.support.errors import DivergenceError
from esi_jax.training.batches import Task
from esi_jax.training.dispatch import Dispatcher
from esi_jax.training.optimizers import Optimizer
from esi_jax.training.step import Trainer
from esi_jax.training.tracking import wandb_mode
from tests.helpers import TINY_RUN, build_trainer, relative_error, simulator, template
from tests.processes import exit_code, fill_disk, start, wait_until

STEPS = "train.steps=400"


def tiny(*overrides):
    return config.load(
        "train", [*TINY_RUN, STEPS, "wandb.mode=disabled", "train.checkpoint_every=50", *overrides]
    )


def weights(folder):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(load_run(folder).variables)])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "run"
    train(tiny(), folder)
    return folder


def test_a_run_leaves_its_files_and_learns(finished):
    scores, history = json.loads((finished / "scores.json").read_text()), read_history(finished)
    assert scores["model"]["rmse"] < scores["sloreta"]["rmse"]
    assert [row["step"] for row in history] == list(range(10, 401, 10))
    assert history[-1]["validation_loss"] < 0.9 * history[0]["validation_loss"]
    assert yaml.safe_load((finished / "config.yaml").read_text()) == tiny()
    assert (finished / "report.html").read_text().count("data:image/png") == 4


def saved_step(folder):
    return max((int(p.name) for p in folder.glob("checkpoints/*") if p.name.isdigit()), default=0)


@pytest.mark.slow
def test_kills_and_a_full_disk_lose_no_checkpoint_and_change_no_weight(finished, tmp_path):
    folder, message = tmp_path / "run", tmp_path / "message"
    command = ["train", *TINY_RUN, STEPS, "wandb.mode=disabled", f"out={folder}"]
    assert exit_code(start(*command, at_step=(20, fill_disk), errors=message)) == 1
    assert "the checkpoint of step 10 is kept; if the disk is full" in message.read_text()
    assert np.isfinite(weights(folder)).all()

    def half_written():
        return list(folder.glob("checkpoints/*tmp*"))

    killed_in_a_save = 0
    for delay in [None, *np.random.default_rng(0).uniform(0, 0.5, 3), None]:
        before, child = saved_step(folder), start(*command)
        wait_until(lambda: saved_step(folder) > before, child)  # noqa: B023
        wait_until(half_written, child) if delay is None else time.sleep(delay)
        last = saved_step(folder)
        child.kill()
        assert exit_code(child) == -signal.SIGKILL
        killed_in_a_save += bool(half_written())
        assert saved_step(folder) >= last
        assert np.isfinite(weights(folder)).all()
    assert killed_in_a_save
    train(tiny(), folder)
    np.testing.assert_array_equal(weights(folder), weights(finished))
    assert read_history(folder) == read_history(finished)


def test_a_finished_run_returns_its_validation_score_at_once(finished, monkeypatch):
    monkeypatch.delattr(Trainer, "step")
    tested = json.loads((finished / "scores.json").read_text())["model"]["rmse"]
    score = train(tiny(), finished)
    assert score == json.loads((finished / "outcome.json").read_text())["validation_rmse"]
    assert 0 < abs(score - tested) < 0.5  # other samples of the same kind


def test_a_folder_in_use_is_never_overwritten(finished, tmp_path):
    before = (finished / "config.yaml").read_text()
    with pytest.raises(InputError, match=r"different run \(seed was 0, now 1"):
        train(tiny("seed=1"), finished)
    assert (finished / "config.yaml").read_text() == before
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(InputError, match=r"other files .thesis\.tex"):
        train(tiny(), tmp_path)


def test_divergence_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    step = Trainer.step

    def poisoned(self, simulator, state, head):
        state, loss = step(self, simulator, state, head)
        return state._replace(
            variables=jax.tree.map(
                lambda x: jnp.where(state.step > 70, jnp.nan, x), state.variables
            )
        ), loss

    monkeypatch.setattr(Trainer, "step", poisoned)
    with pytest.raises(DivergenceError, match=r"step 72 \(the checkpoint of step 50 is kept"):
        train(tiny(), tmp_path)
    assert np.isfinite(weights(tmp_path)).all()


def test_fine_tuning_starts_from_the_run_and_stops_early(finished, tmp_path):
    train(tiny(f"init_from={finished}", "optimizer.learning_rate=0", "train.patience=2"), tmp_path)
    np.testing.assert_array_equal(weights(tmp_path), weights(finished))
    assert read_history(tmp_path)[-1]["step"] == 30
    with pytest.raises(InputError, match="other shapes"):
        train(tiny(f"init_from={finished}", "model.filters=8"), tmp_path / "narrower")


def test_a_network_follows_the_recordings_own_clock(finished):
    model = template(n_sources=100)

    def course(times):
        return 1e-8 * np.sin(2 * np.pi * 8 * times) * np.sin(2 * np.pi * times) ** 2

    def estimate(sfreq):
        times = np.arange(0, 0.5, 1 / sfreq)
        info = mne.create_info([name.upper() for name in model.channel_names[::-1]], sfreq, "eeg")
        return esi_jax.localize(
            mne.EvokedArray(np.outer(model.gain[::-1, 5, 0], course(times)), info), method=finished
        )

    slow, fast = estimate(200), estimate(1000)
    assert fast.data.shape == (100, 500)
    assert relative_error(fast.data[:, ::5], slow.data) < 0.05
    # In A·m: the estimate's field has the gain that best fits the data's.
    gain = model.gain[..., 0] - model.gain[..., 0].mean(0)
    fitted = gain @ (slow.data / model.space.moments[:, None])
    assert (fitted * np.outer(gain[:, 5], course(slow.times))).sum() == pytest.approx(
        (fitted**2).sum(), rel=0.02
    )


def test_a_run_warns_of_many_missing_channels_and_refuses_most(finished, evoked):
    with pytest.warns(esi_jax.EsiWarning, match="32 of the 64 channels .* were interpolated"):
        esi_jax.localize(evoked, method=finished)
    with pytest.raises(InputError, match="needs 52 channels that are missing"):
        esi_jax.localize(evoked.pick(evoked.ch_names[-12:]), method=finished)


@pytest.mark.parametrize(
    "target", ["pathlib.Path.touch", "subprocess.Popen", "some_module.Network"]
)
def test_opening_a_run_executes_nothing_it_names(finished, tmp_path, evoked, target):
    folder = shutil.copytree(finished, tmp_path / "copy")
    edited = tiny() | {"model": {"_target_": target, "args": ["touch", str(tmp_path / "ran")]}}
    (folder / "config.yaml").write_text(yaml.safe_dump(edited))
    with pytest.raises(InputError, match="not a Network known here"):
        esi_jax.localize(evoked, method=folder)
    assert not (tmp_path / "ran").exists()


def test_damaged_and_future_runs_are_refused(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "copy")
    (folder / "config.yaml").write_text(yaml.safe_dump(tiny("model.filters=9")))
    with pytest.raises(InputError, match="does not fit this model"):
        load_run(folder)
    (folder / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="upgrade esi-jax"):
        load_run(folder)


def test_training_on_a_recording_takes_its_head_basis_and_noise(
    evoked, fixed_forward, true_source, tmp_path
):
    evoked.save(tmp_path / "one-ave.fif")
    mne.write_forward_solution(
        tmp_path / "one-fwd.fif", mne.convert_forward_solution(fixed_forward, force_fixed=False)
    )
    files = [f"recording={tmp_path}/one-ave.fif", f"forward={tmp_path}/one-fwd.fif"]
    train(
        tiny(
            *files,
            "model.temporal_kernel=1",
            "model.filters=128",
            "simulator.noise.snr_db=20",
            "simulator.space.area=0",
            "simulator.space.depth_mm=[0,12]",  # as much as so short a run can learn
            "optimizer.learning_rate=0.02",
            "train.instants=4",
            "train.batch_size=16",
            "train.validate_every=200",
        ),
        tmp_path / "run",
    )
    assert "functions by SEFA" in (tmp_path / "run" / "report.html").read_text()
    peak = esi_jax.analyze(evoked, fixed_forward, method=tmp_path / "run").peaks[0]
    assert (
        np.linalg.norm(np.subtract(*fixed_forward["source_rr"][[peak["source"], true_source]]))
        < 0.025
    )
    assert peak["time_s"] == pytest.approx(0.1, abs=0.015)


def test_losses_follow_their_equations(small_head):
    rng = np.random.default_rng(0)
    truth, output = rng.normal(size=(2, 1, 100, 5)).astype("f")
    lead_field, error = np.asarray(small_head.lead_field), truth - output
    clean = jnp.asarray(lead_field @ truth)
    sample = Sample(clean, clean, jnp.asarray(truth), *(None,) * 4)
    huang = losses.Huang(2, 15, 0.1, 1, 10)
    cosines = (
        (truth * output).sum(1) / np.linalg.norm(truth, axis=1) / np.linalg.norm(output, axis=1)
    )
    edges = {
        tuple(sorted((a, b)))
        for a, row in enumerate(np.asarray(small_head.neighbours))
        for b in row
    }
    expected = {
        huang: 2 * ((lead_field @ error) ** 2).sum()
        + 15 * ((error**2).sum() + 0.1 * np.abs(error).sum()),
        losses.Relative(0, 1, 0, 0, 0): (
            (truth / np.linalg.norm(truth) - output / np.linalg.norm(output)) ** 2
        ).sum(),
        losses.Cosine(): -cosines.mean(),
        losses.EdgeSparse(0, 0, 0, 1): sum(
            np.abs(output[0, a] - output[0, b]).mean() for a, b in edges
        ),
    }
    for loss, value in expected.items():
        assert loss(jnp.asarray(output), sample, small_head)[0] == pytest.approx(value, rel=1e-3)
    assert huang.penalty({"kernel": jnp.full((2, 2), -0.5), "bias": jnp.ones(2)}) == 2 + 10
    for loss in (losses.Cosine(), losses.Relative(0, 1, 0, 0, 0)):
        assert relative_error(loss.sources(7 * sample.sources, clean, small_head), truth) < 1e-4


def test_place_loss_is_the_density_of_students_t(small_head):
    truth, posterior = np.array([10.0, -20, 30]), np.random.default_rng(0).dirichlet(np.ones(100))
    offset, ones = np.array([1.0, 2, 3]), jnp.ones((1, 100, 2))
    parts = (np.array([0.8]), posterior[None], np.array([12.0]), offset[None])
    output = Posterior(ones, ones[..., 0], *(jnp.asarray(part[None]) for part in parts))
    sample = Sample(*(None,) * 4, jnp.asarray(truth[None, None]), jnp.ones((1, 1), bool), None)
    density = posterior @ stats.multivariate_t(truth - offset, 144, df=8).pdf(small_head.positions)
    expected = -np.log(0.2 + 0.8 * density * losses.BRAIN_MM3)
    assert losses.PlaceLoss()(output, sample, small_head)[0] == pytest.approx(expected, rel=1e-4)


def test_schedule_warms_up_holds_and_cools_down():
    rates = np.array(
        jax.vmap(Optimizer("adam", 1.0, 0.08, 0.08, None).schedule(250))(jnp.arange(250))
    )
    assert (rates[20:231] == 1).all()
    np.testing.assert_allclose(rates[[0, 10, 240, 249]], [1 / 21, 11 / 21, 0.5, 0.05], rtol=1e-5)


def test_muon_orthogonalises_a_kernel_as_taps_and_inputs_by_outputs():
    kernel = np.random.default_rng(0).normal(size=(5, 4, 6)) * np.geomspace(1, 10, 6)
    slopes = {"kernel": jnp.asarray(kernel), "bias": jnp.array([3.0, -0.1])}
    muon = Optimizer("muon", 1.0).build(10)
    updates, _ = muon.update(slopes, muon.init(slopes), slopes)
    left, _, right = np.linalg.svd(kernel.reshape(20, 6), full_matrices=False)
    exact = -0.2 * 20**0.5 * left @ right
    assert relative_error(updates["kernel"].reshape(20, 6), exact) < 0.3  # five Newton steps
    np.testing.assert_array_equal(np.sign(updates["bias"]), [-1, 1])


@pytest.mark.parametrize("name", ["tbf", "mixture"])
def test_a_finite_set_repeats_its_sources_under_new_noise(small_head, name):
    trainer = build_trainer(tiny("train.dataset_size=8", "train.batch_size=8"))
    made = simulator(name, small_head)

    def two_epochs(made):
        batch = jax.jit(lambda step: trainer.batch(made, step, small_head).sample)
        return batch(0), batch(1)

    def unit(values):  # a batch is scaled by its noisy sensors
        return values / np.linalg.norm(values, axis=(1, 2), keepdims=True)

    first, second = two_epochs(made)
    np.testing.assert_allclose(unit(first.sources), unit(second.sources), atol=1e-6)
    noises = [np.ravel(sample.sensors - sample.clean) for sample in (first, second)]
    assert abs(np.corrcoef(*noises)[0, 1]) < 0.1
    then, again = two_epochs(AsFormat1(made))
    np.testing.assert_array_equal(then.sensors, again.sensors)
    np.testing.assert_allclose(then.sensors, first.sensors, atol=1e-5)


@pytest.mark.parametrize("name", ["deep_meg", "neural_mass"])
def test_noise_added_after_cropping_is_that_of_a_whole_recording(small_head, name):
    trainer = build_trainer(tiny("train.instants=30", "train.batch_size=16"))
    made = simulator(name, small_head)
    late, whole = (
        jax.jit(lambda one=one: trainer.batch(one, jnp.array(0), small_head).sample)()
        for one in (made, AsFormat1(made))
    )
    assert relative_error(late.sources, whole.sources) < 0.02
    levels = [np.std(sample.sensors - sample.clean, axis=(1, 2)) for sample in (late, whole)]
    np.testing.assert_allclose(*levels, rtol=0.15)
    assert not np.allclose(late.sensors, whole.sensors, atol=0.01)


def test_seeds_rates_and_loss_weights_share_one_program(small_head):
    def program(*overrides):
        settings = tiny(*overrides)
        optimizer, _, rate, schedule = as_optimizer(settings["optimizer"], 400)
        trainer = replace(
            build_trainer(settings), optimizer=optimizer, rate=rate, schedule=schedule
        )
        made = simulator("tbf", small_head)
        state = jax.eval_shape(lambda: trainer.initial_state(small_head, made.n_times))
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state)
        return Dispatcher([trainer], [Task(small_head, made)], [zeros]).traced().lower().as_text()

    first = program()
    assert first == program("seed=3", "optimizer.learning_rate=0.1", "loss.source_weight=2")
    assert first != program("loss.sensor_weight=0")


def test_wandb_gets_a_figure_in_a_process_without_pyplot(tmp_path):
    program = """
import sys
from pathlib import Path
from matplotlib.figure import Figure
from esi_jax.training.tracking import WandB, tracking

config = dict.fromkeys(["model", "loss", "optimizer", "train", "seed", "head", "simulator"], 0)
with tracking(Path.cwd(), "run", WandB("offline"), config) as tracker:
    tracker.show("figure", Figure((3, 2), dpi=50, facecolor="red"), 0)
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    (picture,) = tmp_path.glob("wandb/offline-run-*/files/media/images/*.png")
    np.testing.assert_array_equal(imread(picture), np.full((100, 150, 4), [1, 0, 0, 1]))


def test_wandb_goes_online_only_with_a_login(tmp_path, monkeypatch):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_BASE_URL"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
    assert wandb_mode("auto") == "offline"
    (tmp_path / "netrc").write_text("machine api.wandb.ai login user password placeholder\n")
    assert wandb_mode("auto") == "online"
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, "-m", "wandb", "offline"], check=True)
    assert (wandb_mode("auto"), wandb_mode("online")) == ("offline", "online")


def test_posterior_loss_sums_over_every_matching(small_head):
    rng = np.random.default_rng(0)
    presence, posteriors = np.array([0.9, 0.3]), rng.dirichlet(np.full(100, 0.3), 2)
    (a0, b0), (a1, b1) = presence[:, None] * posteriors[:, [4, 9]]
    (none0, none1), unseen = 1 - presence, 1 / 100
    one_matched = ((a0 + b0) * none1 + (a1 + b1) * none0) * unseen
    expected = -np.log(none0 * none1 * unseen**2 + one_matched + a0 * b1 + b0 * a1)
    ones = jnp.ones((1, 100, 2))
    output = Posterior(
        ones, ones[..., 0], jnp.asarray(presence[None]), jnp.asarray(posteriors[None])
    )
    sample = Sample(
        None, None, ones, jnp.array([[4, 9, 0]]), None, jnp.array([[True, True, False]]), None
    )
    assert losses.PosteriorLoss(0, 1)(output, sample, small_head)[0] == pytest.approx(
        expected, rel=1e-5
    )
