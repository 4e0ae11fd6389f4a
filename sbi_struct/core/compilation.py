"""The one place where the package compiles, and the settings that it compiles with.

jaxlib 0.10.2 hands some sums and products on the CPU to the YNNPACK library, which for some shapes
returns wrong numbers or crashes (JAX issues 39103, 39257 and 40412). `avoid_faulty_fusion` turns
that off for every program in the process, the user's own included.
"""

import threading
from collections.abc import Callable, Hashable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import compiler, xla_bridge

from sbi_struct.core.threads import cores
from sbi_struct.core.types import Function

FUSION = "xla_cpu_experimental_ynn_fusion_type"
_PARTS = "xla_cpu_parallel_codegen_split_count"
_LEFT_ON = "as XLA has it"
# XLA's older CPU code generator compiles the package's own programs 40% faster, and runs them as
# fast. It is half as fast at drawing arrays of several axes, so simulators keep the newer one.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMIZED = _OLDER_GENERATOR | {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    _PARTS: 1,
}
KEPT_PROGRAMS = 8  # of each function, for different static arguments
_LARGEST_CONSTANT = 5000
_lock = threading.Lock()


def avoid_faulty_fusion() -> None:
    """Turn YNNPACK off in all that this process compiles from now on, and drop what it compiled.

    JAX has no public switch that does so. `XLA_FLAGS` is ignored once JAX has run anything, as it
    may have in a notebook or a cluster's worker, and `jax.jit`'s options reach neither a nested
    function nor a `scan` that is called directly. So the option is added where JAX gathers them.
    A process with one core also gets an option there that shortens its compiling.
    """
    gather = compiler.get_compile_options

    @wraps(gather)
    def without_fusion(*arguments: Any, **named: Any) -> Any:
        options = gather(*arguments, **named)
        # XLA cuts a program into 32 parts to compile side by side, which on one core only costs.
        whole = {_PARTS: 1} if cores() == 1 else {}
        given = {FUSION: ""} | whole | dict(options.env_option_overrides)
        options.env_option_overrides = [pair for pair in given.items() if pair[1] != _LEFT_ON]
        return options

    compiler.get_compile_options = without_fusion
    if xla_bridge.backends_are_initialized():
        jax.clear_caches()


def _compiled(options: dict[str, Any] | None, function: Function, static: int = 0) -> Function:
    """`jax.jit`, whose first `static` arguments are hashable objects that the program is built for.

    JAX would keep such objects and their programs for good, and a loop over fits would run out of
    memory. Here only the last few are kept.
    """
    if not static:
        return jax.jit(function, compiler_options=options)

    programs: dict[Hashable, Function] = {}  # the one used last comes last

    @wraps(function)
    def call(*given: Any) -> Any:
        fixed = given[:static]
        with _lock:
            program = programs.pop(fixed, None)
            programs[fixed] = program = program or _compiled(options, partial(function, *fixed))
            for oldest in list(programs)[:-KEPT_PROGRAMS]:
                del programs[oldest]
        return program(*given[static:])

    return call


def jit(function: Function, static: int = 0) -> Function:
    """Compile a function of the package's own, which is never called from other traced code."""
    return _compiled(_OLDER_GENERATOR, function, static)


def simulator_jit(function: Function, static: int = 0) -> Function:
    """Compile a simulator, or a function that one may call."""
    return _compiled(None, function, static)


def quick_jit(function: Function) -> Function:
    """Compile without optimization, for a function that will hardly run."""
    return _compiled(_UNOPTIMIZED, function)


def faulty_jit(function: Function) -> Function:
    """Compile with the faulty fusion, only to learn whether it spoiled an old file."""
    return _compiled({FUSION: _LEFT_ON}, function)


def computed_once(array: Any) -> Any:
    """The same numbers, which XLA will hold in memory if several operations read them.

    It would otherwise draw a dataset's shocks again for each statistic, since it takes every step
    of a random generator to be cheap. It ignores `optimization_barrier` there, but it never repeats
    a division. This one is by 1, in a form that it cannot simplify.
    """
    if not isinstance(array, jax.core.Tracer) or not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return array / jnp.where(jnp.isnan(array), 2, 1).astype(array.dtype)


def over_rows(function: Function) -> Function:
    """`jax.vmap`, but for a single row the function itself, whose loops and lookups are faster."""

    def call(*arguments: Any) -> Any:
        if len(arguments[0]) > 1:
            return jax.vmap(function)(*arguments)
        return jax.tree.map(lambda part: part[None], function(*(one[0] for one in arguments)))

    return call


def in_blocks(compiled: Function, size: int, *arrays: np.ndarray) -> np.ndarray:
    """Call on `size` rows at a time, padded with zeros, so that no count of rows compiles again."""
    n, parts = len(arrays[0]), []
    for start in range(0, max(n, 1), size):
        blocks = [np.zeros((size, *array.shape[1:]), array.dtype) for array in arrays]
        for block, array in zip(blocks, arrays, strict=True):
            block[: n - start] = array[start : start + size]
        parts.append(compiled(*blocks))
    return np.concatenate([np.asarray(part) for part in parts])[:n]


def hoisted(
    compiler: Callable[[Function], Function],
    function: Function,
    shared: dict[Hashable, Function] | None = None,
) -> Function:
    """`compiler(function)`, with the large arrays that it closes over passed as arguments.

    XLA would otherwise copy them into the program, and evaluate whatever depends only on them in
    its slow interpreter. For a model's covariates that can take minutes.

    With `shared`, all its JAX arrays are arguments, and the program is kept there. Functions that
    differ only in such arrays, as in the weights of a net, are then compiled once.
    """
    programs: dict[Hashable, Function] = {}

    def passed(constant: Any) -> bool:
        small_too = shared is not None and isinstance(constant, jax.Array)
        return small_too or constant.size > _LARGEST_CONSTANT

    def build(*arguments: Any) -> Function:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        arrays = jax.device_put({i: c for i, c in enumerate(program.consts) if passed(c)})
        structure = jax.tree.structure(shapes)

        def run(given: dict[int, jax.Array], *arguments: Any) -> Any:
            constants = [given.get(i, constant) for i, constant in enumerate(program.consts)]
            outputs = jax.core.eval_jaxpr(program.jaxpr, constants, *jax.tree.leaves(arguments))
            return jax.tree.unflatten(structure, outputs)

        compiled: Any = compiler(run)
        # A program with a callback is not shared, since its text does not show what that does.
        if shared is not None and not program.effects:
            text = compiled.lower(arrays, *arguments).as_text()
            compiled = shared.setdefault((compiler, structure, tuple(arrays), text), compiled)
        return partial(compiled, arrays)

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        kind = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
        if kind not in programs:
            programs[kind] = build(*arguments)
        return programs[kind](*arguments)

    return call
