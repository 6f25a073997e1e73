"""The manual's Python runs in full. Its commands run as far as their heavy work."""

import functools
import re
import shlex
from pathlib import Path

import jax
import mne
import pytest
from hydra.core.plugins import Plugins

import esi_jax
from esi_jax import config
from esi_jax.evaluation import workflow as evaluation
from esi_jax.localization import workflow as localization
from esi_jax.studies import workflow as studies
from esi_jax.sweeps import summary
from esi_jax.training import devices
from esi_jax.training import workflow as training

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(page, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)
    return [text for kind, text in found if kind == language]


COMMANDS = [
    command
    for page in PAGES
    for block in blocks(page, "")
    for command in re.findall(r"esi-jax (.*)", block)
]


class Reached(BaseException):
    """The command accepted its arguments, and is about to do its work."""


def reach(*arguments, **_):
    raise Reached(*arguments)


@pytest.mark.filterwarnings("ignore:Weak evidence")
@pytest.mark.parametrize("page", ["README.md", "your-data.md"])
def test_python_examples_run(
    page, evoked, fixed_forward, noise_cov, true_source, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    evoked.copy().pick("eeg").save("subject-ave.fif")
    names = {"evoked": evoked, "forward": fixed_forward, "noise_cov": noise_cov}
    for block in blocks(page, "python"):
        exec(block, names)
    assert isinstance(names["stc"], mne.SourceEstimate)
    assert names["stc"].data.any()
    if page == "your-data.md":  # LeadNet doubts this short window, but must not call it empty
        short = esi_jax.analyze(evoked, fixed_forward, noise_cov, window=[0.08, 0.11])
        assert short.peaks[0]["source"] == true_source


def test_no_python_example_is_left_out():
    assert {p for p in PAGES if blocks(p, "python")} == {
        "README.md",
        "your-data.md",
        "extending.md",
    }


@pytest.mark.parametrize("command", [c for c in COMMANDS if "--config-dir" not in c])
def test_command_is_accepted(cli, command, monkeypatch):
    for module, name in [
        (training, "set_up"),
        (evaluation, "_shared_head"),
        (localization, "Localizer"),
        (studies, "claim_output"),
        (summary, "summarize"),
    ]:
        monkeypatch.setattr(module, name, reach)
    monkeypatch.setattr(devices, "join_hosts", lambda join, coordinator, count, index: None)
    if "launcher=slurm" in command:
        monkeypatch.setattr(Plugins, "instantiate_launcher", reach)
    with pytest.raises(Reached):
        cli(*shlex.split(re.sub(r"(?<=[,\[])runs/\w+|(?<=method=)runs/\w+", "mne", command), True))


def test_the_added_model_and_simulator_take_a_step(cli, small_head, tmp_path, monkeypatch):
    for block in blocks("extending.md", "python") + blocks("extending.md", "yaml"):
        name, _, text = block.partition("\n")
        path = tmp_path / name.removeprefix("# ")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(training, "set_up", reach)
    (command,) = [command for command in COMMANDS if "--config-dir" in command]
    with pytest.raises(Reached) as reached:
        cli(*shlex.split(command))
    settings = reached.value.args[0]
    trainer = training.build_trainer(settings)
    simulator = config.instantiate(settings["simulator"]).prepare(small_head)
    state = jax.jit(trainer.initial_state, static_argnums=1)(small_head, simulator.n_times)
    state, loss = jax.jit(functools.partial(trainer.step, simulator))(state, small_head)
    assert state.variables["params"]["Dense_0"]["kernel"].shape == (small_head.n_channels, 256)
    assert 0 < loss < 64  # the most that the relative loss can be


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    targets = re.findall(r"\]\(([^)#]+)", PAGES[page])
    assert [target for target in targets if not (folder / target).exists()] == []
