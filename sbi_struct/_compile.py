"""Compilation settings. A user's first answer waits on the compiler more than on arithmetic."""

from collections.abc import Callable
from typing import Any

import jax

# XLA's older CPU code generator compiles these programs 40% faster and runs them as fast. The
# switch is not a stable interface, so it is used only with the JAX release it was measured on.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a function that is never called from other traced code.

    Not for simulators: the older generator is half as fast at drawing arrays of several axes.
    """
    return jax.jit(function, compiler_options=_OPTIONS, **options)


def derivative_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a simulator's Jacobian, which is up to a quarter faster without XLA's YNNPACK kernels."""
    options = {"xla_cpu_experimental_ynn_fusion_type": ""} if _OPTIONS else {}
    return jax.jit(function, compiler_options=options)


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same without optimization, for a function that will hardly run."""
    return jax.jit(function, compiler_options={**_OPTIONS, "xla_backend_optimization_level": 0})
