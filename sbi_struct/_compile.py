"""Compilation settings. A user's first answer waits on the compiler more than on arithmetic."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

# XLA's older CPU code generator compiles these programs 40% faster and runs them as fast. The
# switch is not a stable interface, so it is used only with the JAX release it was measured on.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
_LARGEST_CONSTANT = 5000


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


def over_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap`, but for a single row the function itself, whose loops and lookups are faster."""

    def call(*arguments: Any) -> Any:
        if len(arguments[0]) > 1:
            return jax.vmap(function)(*arguments)
        return jax.tree.map(lambda part: part[None], function(*(one[0] for one in arguments)))

    return call


def in_blocks(compiled: Callable[..., Any], size: int, *arrays: np.ndarray) -> np.ndarray:
    """Call on `size` rows at a time, padded with zeros, so that no count of rows compiles again."""
    n, parts = len(arrays[0]), []
    for start in range(0, max(n, 1), size):
        blocks = [np.zeros((size, *array.shape[1:]), array.dtype) for array in arrays]
        for block, array in zip(blocks, arrays, strict=True):
            block[: n - start] = array[start : start + size]
        parts.append(compiled(*blocks))
    return np.concatenate([np.asarray(part) for part in parts])[:n]


def hoisted(compiler: Callable[..., Any], function: Callable[..., Any]) -> Callable[..., Any]:
    """`compiler(function)`, with the large arrays that it closes over passed as arguments.

    XLA would otherwise copy them into the program, and evaluate whatever depends only on them in
    its slow interpreter. For a model's covariates that can take minutes.
    """
    programs: dict[Any, Callable[..., Any]] = {}

    def build(*arguments: Any) -> Callable[..., Any]:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        large = {i: c for i, c in enumerate(program.consts) if c.size > _LARGEST_CONSTANT}

        def run(given: dict[int, Any], *arguments: Any) -> Any:
            constants = [given.get(i, constant) for i, constant in enumerate(program.consts)]
            outputs = jax.core.eval_jaxpr(program.jaxpr, constants, *jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

        return partial(compiler(run), jax.device_put(large))

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        kind = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
        if kind not in programs:
            programs[kind] = build(*arguments)
        return programs[kind](*arguments)

    return call
