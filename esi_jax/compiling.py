"""Compiling for functions that run once, where the compiler's time is the whole cost."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# About five times quicker to compile on a CPU, and several times slower to run.
_HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def jit_for_one_use(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    @functools.cache  # not before the first call, since hosts must join before JAX starts
    def jitted() -> Callable[..., Any]:
        hasty = _HASTY if jax.default_backend() == "cpu" else None
        return jax.jit(function, compiler_options=hasty, **options)

    return lambda *arguments: jitted()(*arguments)
