"""How functions are compiled: with fewer optimisations, or with exact products."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")
# The newer emitters take 0.45 GB to compile LeadNet, and the older ones 0.1.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# About five times quicker to compile on a CPU, and several times slower to run.
_FEWER_OPTIMISATIONS = {"xla_backend_optimization_level": 0, **_OLDER_EMITTERS}


def exact(function: Callable[P, T]) -> Callable[P, T]:
    """With products in full float32, which GPUs and TPUs would lower. Its gradient's too."""

    @functools.wraps(function)
    def with_exact_products(*arguments: P.args, **keywords: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return with_exact_products


def jit_for_one_use(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """For a function that runs once, where the compiler's time is the whole cost."""
    return _jit(function, _FEWER_OPTIMISATIONS, **options)


def jit_in_little_memory(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """For work under `max_gb`, which the compiler's own memory would overrun."""
    return _jit(function, _OLDER_EMITTERS, **options)


def _jit(function: Callable[..., Any], flags: dict[str, Any], **options: Any) -> Callable[..., Any]:
    @functools.cache  # not before the first call, since hosts must join before JAX starts
    def jitted() -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_usable(flags), **options)

    return lambda *arguments: jitted()(*arguments)


def compiled_for_one_use(traced: jax.stages.Traced) -> Any:
    """Return a traced function, compiled as by `jit_for_one_use`."""
    return traced.lower().compile(_usable(_FEWER_OPTIMISATIONS))


def _usable(flags: dict[str, Any]) -> dict[str, Any] | None:
    """Return those that this release of XLA has. All of them are for the CPU."""
    if jax.default_backend() != "cpu":
        return None
    return {name: value for name, value in flags.items() if _exists(name, value)}


@functools.cache
def _exists(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
