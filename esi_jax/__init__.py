"""EEG/MEG source imaging with neural networks trained on simulations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from esi_jax.support.errors import DivergenceError, EsiWarning, InputError

if TYPE_CHECKING:
    from esi_jax import losses, metrics, models, simulate, solvers  # noqa: F401
    from esi_jax.api.evaluating import evaluate
    from esi_jax.api.example import example_evoked
    from esi_jax.api.heads import make_head
    from esi_jax.api.localizer import Localizer
    from esi_jax.api.localizing import analyze, localize, make_localizer
    from esi_jax.api.real_data import evaluate_recordings
    from esi_jax.api.result import Localization, load_localization
    from esi_jax.api.simulators import draw, make_simulator
    from esi_jax.api.training import train, train_together
    from esi_jax.evaluation.comparing import compare
    from esi_jax.runs.folder import load_run
    from esi_jax.runs.run import Run

__all__ = [
    "DivergenceError",
    "EsiWarning",
    "InputError",
    "Localization",
    "Localizer",
    "Run",
    "analyze",
    "compare",
    "draw",
    "evaluate",
    "evaluate_recordings",
    "example_evoked",
    "load_localization",
    "load_run",
    "localize",
    "losses",
    "make_head",
    "make_localizer",
    "make_simulator",
    "train",
    "train_together",
]

# Loaded on first use, so that `--help` and the pure JAX packages never load MNE or orbax.
_PACKAGES = ("head", "losses", "metrics", "models", "simulate", "solvers")
_HOMES = {
    "api.evaluating": ["evaluate"],
    "api.real_data": ["evaluate_recordings"],
    "api.example": ["example_evoked"],
    "api.heads": ["make_head"],
    "api.localizing": ["analyze", "localize", "make_localizer"],
    "api.simulators": ["draw", "make_simulator"],
    "api.training": ["train", "train_together"],
    "api.localizer": ["Localizer"],
    "api.result": ["Localization", "load_localization"],
    "evaluation.comparing": ["compare"],
    "runs.folder": ["load_run"],
    "runs.run": ["Run"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("esi-jax")
    if name in _PACKAGES:
        return import_module(f"esi_jax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"esi_jax.{home}"), name)
    raise AttributeError(f"module 'esi_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_PACKAGES, "__version__"})
