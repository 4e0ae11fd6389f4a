"""What a traced simulator shows: how to batch it, and what is built into it."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from sbi_struct.core.compilation import quick_jit
from sbi_struct.core.types import Dataset, Numbers
from sbi_struct.model.outputs import same_but_for_rounding
from sbi_struct.numerics.linear_algebra import NEVER_BATCHED

_CACHE_BYTES = 2**20  # the largest array of a batch should stay in a core's cache
_LARGEST_BATCH = 256
# Past 200,000 operations, jaxlib's LAPACK calls hand parts of a batch to the thread pool that they
# run on, and wait. Once every thread waits, the process hangs. A quarter leaves room for
# derivatives. The costs are multiples of a matrix's size times its longer side.
_SPLITTING_COST = 50_000
_COSTS = dict.fromkeys(("cholesky", "lu", "triangular_solve", "tridiagonal_solve"), 1)
_COSTS |= dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr"), 2)
_COSTS |= dict.fromkeys(("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"), 16)


def batch_sizes(program: Jaxpr) -> tuple[int, int, int]:
    """The CPU's best batch, its largest beside other batches, and the largest array's bytes."""
    largest, safe = 1, 2**30
    for step in _steps(program, batched_only=True):
        made = [v.aval for v in step.outvars if isinstance(v.aval, jax.core.ShapedArray)]
        largest = max([largest, *(array.size * array.dtype.itemsize for array in made)])
        if step.primitive.name in _COSTS:
            shapes = [operand.aval.shape for operand in step.invars]
            size = max(math.prod(shape) * max(shape[-2:], default=1) for shape in shapes)
            alone = math.prod(shapes[0][:-2]) == 1  # one matrix is never split
            fits = _SPLITTING_COST // max(_COSTS[step.primitive.name] * size, 1)
            safe = min(safe, max(fits, int(alone)))
        elif step.primitive.name == "fft":  # which waits on the pool in the same way
            safe = 0
    best = min(max(_CACHE_BYTES // largest, 1), _LARGEST_BATCH, safe or _LARGEST_BATCH)
    return 2 ** int(np.log2(best)), safe, largest


def constants(program: ClosedJaxpr) -> bytes:
    """A digest of every number that tracing built into the program."""
    digest, found = hashlib.sha256(), list(program.consts)
    for step in _steps(program.jaxpr):
        found += [operand.val for operand in step.invars if isinstance(operand, Literal)]
        for inner in step.params.values():
            found += inner.consts if isinstance(inner, ClosedJaxpr) else []
    for value in found:
        keyed = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(value) if keyed else value).tobytes())
    return digest.digest()


def exchangeable(summarize: Callable[[Dataset], jax.Array], data: Dataset, n: int) -> bool:
    """Whether the statistics stay when the `n` rows are shuffled, and the covariates with them.

    A covariate is any array that `summarize` refers to and that has an axis as long as the data.
    """
    columns, program = jax.tree.leaves(data), jax.make_jaxpr(summarize)(data)
    order = np.random.default_rng(0).permutation(n)
    run = quick_jit(lambda consts, columns: jax.core.eval_jaxpr(program.jaxpr, consts, *columns)[0])

    def shuffled(array: Numbers) -> Numbers:
        for axis in np.flatnonzero(np.equal(array.shape, n)):
            array = np.take(np.asarray(array), order, axis)
        return array

    arrays = list(program.consts), columns
    return same_but_for_rounding(run(*jax.tree.map(shuffled, arrays)), np.asarray(run(*arrays)))


def constant_outputs(program: Jaxpr) -> list[bool]:
    """For each output, whether it owes nothing to any input."""
    reached = set(program.invars)
    for step in program.eqns:
        if any(not isinstance(given, Literal) and given in reached for given in step.invars):
            reached.update(step.outvars)
    return [isinstance(one, Literal) or one not in reached for one in program.outvars]


def _steps(program: Jaxpr, batched_only: bool = False) -> Iterator[Any]:
    yield from program.eqns
    for step in program.eqns:
        if not (batched_only and NEVER_BATCHED in str(step.source_info.name_stack)):
            for inner in jaxprs_in_params(step.params):
                yield from _steps(inner, batched_only)
