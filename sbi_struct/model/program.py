"""What a traced simulator shows: how to batch it, what is built into it, and how it uses keys."""

import hashlib
import math
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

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
        made = [v.aval for v in step.outvars if isinstance(v.aval, ShapedArray)]
        largest = max([largest, *(array.size * array.dtype.itemsize for array in made)])
        if step.primitive.name in _COSTS:
            shapes = [cast(ShapedArray, operand.aval).shape for operand in step.invars]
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


def _steps(program: Jaxpr, batched_only: bool = False) -> Iterator[JaxprEqn]:
    yield from program.eqns
    for step in program.eqns:
        if not (batched_only and NEVER_BATCHED in str(step.source_info.name_stack)):
            for inner in jaxprs_in_params(step.params):
                yield from _steps(inner, batched_only)


_DRAWS = ("random_bits", "random_gamma")
_PLAIN = int, str, tuple, type(None)
_ANY = range(2**32)  # a number that only the run will show, such as a period's


class KeyUse(NamedTuple):
    """How a program's random draws come from its first input."""

    repeated: bool  # two of them come from one key
    constant: bool  # one of them owes nothing to that input


def key_use(program: Jaxpr) -> KeyUse:
    walk = _Origins()
    inputs = [walk.fresh() for _ in program.invars]
    walk.keyed.add(inputs[0])
    walk.outputs(program, inputs)
    return KeyUse(walk.repeated, walk.constant)


class _Children(NamedTuple):
    """Keys that were made from one `parent`, by splitting it or by folding these numbers in."""

    parent: int
    way: str
    numbers: range

    def overlaps(self, other: "_Children") -> bool:
        ours, theirs = self.numbers, other.numbers
        common = max(ours.start, theirs.start) < min(ours.stop, theirs.stop)
        return self.parent == other.parent and self.way != other.way and common


class _Origins:
    """Numbers each key by how it was made, so that keys with one number are equal.

    A loop is followed for two steps, which shows whether its key moves on. `fold_in(key, i)` is
    the key `split(key)[i]`, so the children that each has given to draws are compared too.
    """

    def __init__(self) -> None:
        self.repeated = self.constant = False
        self.keyed, self._drawn = set[int](), set[int]()
        self._numbers, self._known = count(), dict[Hashable, int]()
        self._children, self._drawn_children = dict[int, _Children](), set[_Children]()
        self._constants = dict[int, int]()

    def fresh(self) -> int:
        return next(self._numbers)

    def _number(self, *recipe: Hashable) -> int:
        return self._known.setdefault(recipe, self.fresh())

    def outputs(self, program: Jaxpr, inputs: Sequence[int]) -> list[int]:
        origins = {one: self._number("constant", one) for one in program.constvars}
        origins |= zip(program.invars, inputs, strict=True)

        def origin(one: Var | Literal) -> int:
            if not isinstance(one, Literal):
                return origins[one]
            if np.ndim(one.val) == 0 and np.asarray(one.val).dtype.kind in "iu":
                self._constants[self._number(str(one.val))] = int(one.val)
            return self._number(str(one.val))

        for step in program.eqns:
            given = list(map(origin, step.invars))
            made = self._step(step, given) or [self.fresh() for _ in step.outvars]
            origins |= zip(step.outvars, made, strict=True)
            self._follow(step, given, made)
            if self.keyed.intersection(given):
                self.keyed.update(made)
        return list(map(origin, program.outvars))

    def _follow(self, step: JaxprEqn, given: list[int], made: list[int]) -> None:
        """Note which children of a key an operation's outputs are."""
        name, own = step.primitive.name, self._children.get(given[0]) if given else None
        if name == "random_split":
            self._children[made[0]] = _Children(given[0], name, range(step.params["shape"][0]))
        elif name == "random_fold_in":
            i = self._constants.get(given[1])
            self._children[made[0]] = _Children(
                given[0], name, _ANY if i is None else range(i, i + 1)
            )
        elif name == "convert_element_type" and given[0] in self._constants:
            self._constants[made[0]] = self._constants[given[0]]
        elif own and name in ("slice", "unstack", "squeeze", "reshape", "broadcast_in_dim"):
            for i, one in enumerate(made):
                part = slice(i, i + 1) if name == "unstack" else slice(None)
                if name == "slice":
                    part = slice(step.params["start_indices"][0], step.params["limit_indices"][0])
                self._children[one] = own._replace(numbers=own.numbers[part])

    def _draw(self, keys: set[int]) -> None:
        self.repeated |= bool(keys & self._drawn & self.keyed)
        self.constant |= bool(keys) and not keys & self.keyed
        self._drawn |= keys
        for own in filter(None, map(self._children.get, keys & self.keyed)):
            self.repeated |= any(map(own.overlaps, self._drawn_children))
            self._drawn_children.add(own)

    def _step(self, step: JaxprEqn, inputs: list[int]) -> list[int] | None:
        """The origins of an operation's outputs, or None if they are like no others."""
        name, options = step.primitive.name, step.params
        inner = list(jaxprs_in_params(options))
        if name in _DRAWS or (name == "jit" and _is_sampler(inner[0])):
            self._draw({at for at, one in zip(inputs, step.invars, strict=True) if _is_key(one)})
        elif inner:
            if any(map(_has_draws, inner)) or any(map(_is_key, step.outvars)):
                return self._call(name, options, inner, inputs)
        elif all(_is_key(one) or _dtype(one).kind in "iu" for one in step.outvars):
            # The first keys of a split are the same, however many are asked for.
            plain = {k: v for k, v in options.items() if isinstance(v, _PLAIN) and k != "shape"}
            return [self._number(name, repr(plain), i, *inputs) for i in range(len(step.outvars))]
        return None

    def _call(
        self, name: str, options: dict[str, Any], inner: list[Jaxpr], inputs: list[int]
    ) -> list[int] | None:
        if name == "cond":  # only one branch runs
            before, after = self._drawn, set[int]()
            for branch in inner:
                self._drawn = set(before)
                self.outputs(branch, inputs[1:])
                after |= self._drawn
            self._drawn = after
        elif name == "scan":
            fixed, end = options["num_consts"], options["num_consts"] + options["num_carry"]
            parts = inputs[:fixed], inputs[fixed:end], inputs[end:]
            self._loop(inner[0], *parts, min(options["length"], 2))
        elif name == "while":
            given = inputs[options["cond_nconsts"] :]
            fixed = options["body_nconsts"]
            self._loop(options["body_jaxpr"].jaxpr, given[:fixed], given[fixed:], [], 2)
        elif len(inner) == 1 and len(inner[0].invars) == len(inputs):
            return self.outputs(inner[0], inputs)
        return None

    def _loop(
        self, body: Jaxpr, fixed: list[int], carried: list[int], scanned: list[int], steps: int
    ) -> None:
        for step in range(steps):
            rows = [self._number("row", step, one) for one in scanned]
            for row, one in zip(rows, scanned, strict=True):
                if one in self.keyed:
                    self.keyed.add(row)
                if one in self._children:
                    self._children[row] = self._children[one]
            carried = self.outputs(body, fixed + carried + rows)[: len(carried)]


def _is_sampler(program: Jaxpr) -> bool:
    """A library's sampler counts as one draw. It may try two methods on one key, and keep one."""
    source = (program.debug_info.func_filename or "").replace(os.sep, "/")
    return ("/jax/_src/random" in source or "/numpyro/" in source) and _has_draws(program)


def _dtype(variable: Var | Literal) -> np.dtype:
    return cast(ShapedArray, variable.aval).dtype


def _is_key(variable: Var | Literal) -> bool:
    return jax.dtypes.issubdtype(_dtype(variable), jax.dtypes.prng_key)


def _has_draws(program: Jaxpr) -> bool:
    return any(
        step.primitive.name in _DRAWS or any(map(_has_draws, jaxprs_in_params(step.params)))
        for step in program.eqns
    )
