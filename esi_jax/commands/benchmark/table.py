"""Judge the measures, print them as Markdown, and keep each network's quicker form."""

import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import jax

from esi_jax.api.heads import head_of
from esi_jax.commands import config
from esi_jax.commands.benchmark import measures
from esi_jax.commands.benchmark.measures import Measure
from esi_jax.models.forms import FORMS, guessed_form, remember_form
from esi_jax.support.accelerator import require_device
from esi_jax.support.errors import require
from esi_jax.support.specs import instantiate, keys_of

# The papers' networks, on heads small enough for a few minutes on a laptop.
SMALL = "head.n_sources=256"
MODELS = {name: [SMALL] for name in ("cednet_paper", "topo_cnn", "cnn1d", "lstm", "deepsif")}
MODELS["deep_meg"] = ["head=template_meg", SMALL]
EXACT = 1e-2  # for what asks for full precision; Champagne's 100 iterations need this much
LOWERED = 1e-1  # for the gradients of networks, whose products an accelerator may round to 8 bits
MARGIN = 1.1  # a form must be this much quicker to displace the guess, as timings wander


def benchmark(models: Sequence[str], overrides: Sequence[str]) -> None:
    """Of the named models as `esi-jax train` would build them, or else of everything."""
    own = {"model", "model.form"} & set(keys_of(overrides))
    require(not own, "benchmark times both forms of the models that you name before any key=value")
    require(models or not overrides, "name the models that these settings are for, before them")
    arguments = {name: [f"model={name}", *overrides] for name in models} or {
        name: [f"model={name}", *small] for name, small in MODELS.items()
    }
    configs = {name: config.load("train", given) for name, given in arguments.items()}
    for name, settings in configs.items():
        require(
            "form" in settings["model"], f"{name} has one form only, so there is none to choose"
        )
    require_device()
    measures.cpu()
    print(_machine(), end="\n\n")
    _row("Work", "Form", "ms", "Difference from the CPU", "Verdict")
    _row(*["---"] * 5)
    wrong = []
    if not models:
        head = head_of(config.load("train", [SMALL]), [])
        for work, measure in measures.simulator_and_methods(head):
            wrong += _judged(f"{work}, {measures.SAMPLES} samples", "", measure, EXACT)
    for name, settings in configs.items():
        network = instantiate(settings["model"])
        by_form = measures.forms(settings, head_of(settings, arguments[name]))
        if best := best_form(network, by_form):
            remember_form(network, best)
        for form, measure in by_form.items():
            wrong += _judged(f"{name}, gradient", form, measure, LOWERED, form == best)
    if jax.default_backend() == "cpu":
        print("\nThis device is the CPU, so only the literal forms had another result to meet.")
    require(not wrong, f"these differ from the CPU's results: {'; '.join(wrong)}")


def best_form(network: Any, by_form: Mapping[str, Measure]) -> str | None:
    """The quicker of the forms that are right."""
    guess = guessed_form(network)
    right = [form for form in FORMS if by_form[form].difference <= LOWERED]
    costs = {form: by_form[form].ms * (1 if form == guess else MARGIN) for form in right}
    return min(costs, key=costs.__getitem__, default=None)


def _judged(work: str, form: str, measure: Measure, limit: float, best: bool = False) -> list[str]:
    is_right = measure.difference <= limit
    verdict = "ok" + ", now `auto`" * best if is_right else "**wrong**"
    _row(work, form, f"{measure.ms:.1f}", f"{measure.difference:.0e}", verdict)
    return [] if is_right else [f"{work} {form}".strip()]


def _row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _machine() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("esi-jax", "jax", "flax", "mne"))
    return (
        f"{packages}; Python {platform.python_version()} on {platform.system()} "
        f"{platform.machine()}; the first of {jax.device_count()} × {jax.devices()[0].device_kind}"
    )
