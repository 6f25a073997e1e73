"""EEG/MEG source imaging with neural networks trained on simulations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from esi_jax.errors import EsiWarning, InputError

if TYPE_CHECKING:
    from esi_jax.localization.api import Localization, analyze, localize, make_localizer

__all__ = ["EsiWarning", "InputError", "Localization", "analyze", "localize", "make_localizer"]


def __getattr__(name: str) -> Any:
    # Deferred so that `--help` and the pure JAX subpackages never load MNE or orbax.
    if name in __all__:
        return getattr(import_module("esi_jax.localization.api"), name)
    raise AttributeError(f"module 'esi_jax' has no attribute {name!r}")
