"""The manual's Python runs in full. Its commands run as far as their heavy work."""

import ast
import doctest
import inspect
import re
import shlex
import shutil
import sys
from pathlib import Path

import jax
import mne
import pytest
from hydra.core.plugins import Plugins

import esi_jax
from esi_jax.api import evaluating, heads
from esi_jax.commands import config, evaluate, experiment, localize, train
from esi_jax.commands.sweeps import slurm, summary
from esi_jax.recordings import listing
from esi_jax.training import devices

ROOT = Path(__file__).parent.parent
ERRORS = {"DivergenceError", "EsiWarning", "InputError"}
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


@pytest.mark.filterwarnings("error::esi_jax.EsiWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_each_python_snippet_runs_on_its_own(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "python"):
        exec(block, {"__name__": "__main__"})


def test_the_reference_and_the_docstrings_cover_every_public_name():
    for name in esi_jax.__all__:
        assert f"`{name}" in PAGES["api.md"]
        if inspect.isfunction(function := getattr(esi_jax, name)):
            parameters = inspect.signature(function).parameters.values()
            assert not [p for p in parameters if p.kind is p.VAR_KEYWORD]
            described = function.__doc__ + esi_jax.make_localizer.__doc__ * (name == "make_head")
            assert [p.name for p in parameters if f"{p.name}: " not in described] == []


@pytest.mark.parametrize("command", [c for c in COMMANDS if "--config-dir" not in c])
def test_command_is_accepted(cli, command, monkeypatch):
    config.register()  # reads defaults from the real signatures, before any is replaced
    for module, name in [
        (heads, "make_head"),
        (evaluate, "evaluate"),  # a shipped network brings its head
        (localize, "analyze_quietly"),
        (listing, "named_files"),
        (experiment, "find_recordings"),
        (summary, "summarize"),
    ]:
        monkeypatch.setattr(module, name, reach)
    monkeypatch.setattr(evaluating, "read_test_set", reach)
    monkeypatch.setattr(slurm, "wait_for_jobs", lambda _: None)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copytree(ROOT / "examples" / "study", ".", dirs_exist_ok=True)
    monkeypatch.setattr(devices, "join_hosts", lambda join, coordinator, count, index: None)
    if "launcher=slurm" in command:
        monkeypatch.setattr(Plugins, "instantiate_launcher", reach)
    with pytest.raises(Reached):
        cli(*shlex.split(re.sub(r"(?<=[,\[])runs/\w+|(?<=method=)runs/\w+", "mne", command), True))


def test_the_added_model_and_simulator_take_a_step(cli, tmp_path, monkeypatch):
    for block in blocks("extending.md", "python") + blocks("extending.md", "yaml"):
        name, _, text = block.partition("\n")
        if name.startswith("# "):
            path = tmp_path / name.removeprefix("# ")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "my_parts", raising=False)  # the example study has one too
    monkeypatch.setattr(train, "carry_out", reach)
    (command,) = [command for command in COMMANDS if "--config-dir" in command]
    with pytest.raises(Reached) as reached:
        cli("train", "head.n_sources=100", "simulator.space.count=2", *shlex.split(command)[1:])
    (training,), data = reached.value.args[:2]
    network = training.trainer.estimator.network
    run = esi_jax.train(network, head=data.head, simulator=data.simulator, steps=1)
    assert run.params["Dense_0"]["kernel"].shape == (64, 256)
    assert 0 < run.history["loss"][0] < 64  # the most that the relative loss can be


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    targets = re.findall(r"\]\(([^)#]+)", PAGES[page])
    assert [target for target in targets if not (folder / target).exists()] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_headings(page):
    for name, anchor in re.findall(r"\]\((?:docs/)?([\w-]+\.md)?#([^)]+)\)", PAGES[page]):
        headings = re.findall(r"^#+ (.*)", PAGES[name or page], re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", sorted({*dir(esi_jax)} - ERRORS - {"__version__", "head"}))
def test_a_public_docstring_says_what_is_returned_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = getattr(esi_jax, name)
    members = vars(thing).items() if inspect.isclass(thing) else [(name, thing)]
    functions = [x for key, x in members if inspect.isfunction(x) and key[0] != "_" and key != "of"]
    assert [x.__name__ for x in functions if "Returns:" not in x.__doc__] == []
    names = {"esi_jax": esi_jax, "jax": jax, "mne": mne}
    names = (vars(thing) if inspect.ismodule(thing) else {}) | names
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_scripts_behind_the_figures_import_only_what_exists():
    trees = [ast.parse(script.read_bytes()) for script in ROOT.glob("experiments/*.py")]
    imports = [
        ast.unparse(node)
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("esi_jax")
    ]
    assert len(imports) > len(trees)
    exec("\n".join(imports), {})
