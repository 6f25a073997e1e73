"""How functions are compiled: with fewer optimisations, or with exact products."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")
# About five times quicker to compile on a CPU, and several times slower to run.
_FEWER_OPTIMISATIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def exact(function: Callable[P, T]) -> Callable[P, T]:
    """With products in full float32, which GPUs and TPUs would lower. Its gradient's too."""

    @functools.wraps(function)
    def with_exact_products(*arguments: P.args, **keywords: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return with_exact_products


def jit_for_one_use(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """For a function that runs once, where the compiler's time is the whole cost."""

    @functools.cache  # not before the first call, since hosts must join before JAX starts
    def jitted() -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_quick_options(), **options)

    return lambda *arguments: jitted()(*arguments)


def compiled_for_one_use(function: Callable[..., Any], *arguments: Any) -> tuple[str, Any]:
    """The text of its program for these arguments, with exact products, and that compiled."""
    lowered = jax.jit(exact(function)).lower(*arguments)
    return lowered.as_text(), lowered.compile(_quick_options())


def _quick_options() -> dict[str, Any] | None:
    return _FEWER_OPTIMISATIONS if jax.default_backend() == "cpu" else None
