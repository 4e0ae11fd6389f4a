"""The parameter space: a prior by name and its constraint, seen as flat vectors.

A parameter vector is held either as *values*, in the user's units, or in *standard-normal
coordinates*, z, in which the prior is N(0, I). For one parameter with distribution function F,
z = Φ⁻¹(F(value)).
"""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from scipy import special

from sbi_struct.core.compilation import in_blocks, jit
from sbi_struct.core.errors import ModelError, quoted
from sbi_struct.core.seeds import generator
from sbi_struct.core.types import Function, Prior
from sbi_struct.model import priors
from sbi_struct.model.layout import Layout
from sbi_struct.model.levels import Levels
from sbi_struct.model.standard_normal import LIMIT, ZMap, z_map
from sbi_struct.model.tracing import explained

_BLOCK = 4096  # rows in each compiled call
_TRIAL_BLOCKS = 25
_LEAST_ACCEPTED = 20


def _by_block(function: Callable[[Array], Array]) -> Callable[[np.ndarray], np.ndarray]:
    """Compile a function of one vector for NumPy arrays with any leading axes."""
    compiled = jit(jax.vmap(function))

    def apply(array: np.ndarray) -> np.ndarray:
        out = in_blocks(compiled, _BLOCK, np.asarray(array, float).reshape(-1, array.shape[-1]))
        return out.reshape(array.shape[:-1] + out.shape[1:])

    return apply


def _everywhere(rows: np.ndarray) -> np.ndarray:
    return np.ones(rows.shape[:-1], bool)


def _layouts(prior: Prior, maps: dict[str, ZMap]) -> tuple[Layout, Layout]:
    """Those of the values, and of z."""
    matrices = {name: free for name, entry in prior.items() if (free := priors.triangle(entry))}
    discrete = {k: np.hstack([e.values for e in m.levels]) for k, m in maps.items() if m.levels}
    integers = [name for name, values in discrete.items() if not (values % 1).any()]
    z_matrices = {name: entry.triangle for name, entry in maps.items() if entry.triangle}
    return (
        Layout({name: entry.shape() for name, entry in prior.items()}, matrices, integers),
        Layout({name: entry.shape for name, entry in maps.items()}, z_matrices),
    )


class ParameterSpace:
    """Moves between values and z, and tests the constraint.

    Each map comes twice: for one vector in traced code, and compiled for NumPy arrays of rows.

        one vector   rows        takes     gives
        value_of     values_of   z         values
        z_of         z_of_rows   values    z
        admits       admitted    z         whether the constraint holds
        allows       allowed     values    whether the constraint holds

    Attributes:
        layout, z_layout: The names and shapes of the values, and of z.
        dimension: The length of z.
        acceptance: The share of the prior in which the constraint holds.
        levels: The label of each discrete element → its values.
    """

    def __init__(self, prior: Prior, constraint: Function | None) -> None:
        if not (isinstance(prior, Mapping) and prior and all(isinstance(k, str) for k in prior)):
            raise ModelError(
                "prior must be a dict from parameter names to NumPyro distributions, such as "
                "{'rho': dist.Uniform(0, 1)}."
            )
        self.constraint, self._prior = constraint, dict(prior)
        self._maps = {name: z_map(name, entry) for name, entry in prior.items()}
        self.layout, self.z_layout = _layouts(prior, self._maps)
        self.dimension = len(self.z_layout)
        self.levels: dict[str, Levels] = {}
        for name, entry in self._maps.items():
            own = self.layout.labels_of(name)
            self.levels |= zip(own, entry.levels, strict=False)
        self.bounds, self.declared_bounds = (  # [lower or upper, value]
            np.hstack([self.layout.packed(name, ends(entry)) for name, entry in prior.items()])
            for ends in (priors.bounds, priors.declared_bounds)
        )
        for label, levels in self.levels.items():
            self.bounds[:, self.layout.labels.index(label)] = levels.values[[0, -1]]
        self.whole = self  # the space before any narrowing
        self.box: np.ndarray | None = None  # [lower or upper, z], as prior probabilities
        self._compile()
        self._check_priors()
        self.acceptance = self._check_constraint()

    def _compile(self) -> None:
        constrained = self.constraint is not None
        self.values_of = _by_block(self.value_of)
        self.z_of_rows = _by_block(self.z_of)
        self.admitted = _by_block(self.admits) if constrained else _everywhere
        self.allowed = _by_block(self.allows) if constrained else _everywhere
        self.log_prior = _by_block(self._log_prior)

    def _log_prior(self, value: Array) -> Array:
        """The prior's log density, within any box and whatever the constraint."""
        parts = self.layout.split(value)
        continuous = [name for name in self._prior if not self._maps[name].levels]
        whole = sum(self._prior[name].log_prob(parts[name]).sum() for name in continuous)
        for label, levels in self.levels.items():
            cell = levels.nearest(value[self.layout.labels.index(label)])
            whole += jnp.take(np.log(levels.prior), cell)
        return jnp.asarray(whole) - (0 if self.box is None else np.log(np.diff(self.box.T)).sum())

    def value_of(self, z: Array) -> Array:
        if self.box is not None:
            z = ndtri(self.box[0] + (self.box[1] - self.box[0]) * ndtr(z))
            z = jnp.clip(z, -LIMIT, LIMIT)
        parts = self.z_layout.split(z)
        packed = self.layout.packed
        return jnp.concatenate([packed(k, m.to_value(parts[k])) for k, m in self._maps.items()])

    def z_of(self, value: Array) -> Array:
        parts, packed = self.layout.split(value), self.z_layout.packed
        z = jnp.concatenate([packed(k, m.to_z(parts[k])) for k, m in self._maps.items()])
        if self.box is None:
            return z
        place = (ndtr(z) - self.box[0]) / (self.box[1] - self.box[0])
        return jnp.clip(ndtri(jnp.clip(place, 0, 1)), -LIMIT, LIMIT)

    def narrowed(self, box: np.ndarray | None) -> "ParameterSpace":
        """The prior cut to any box, with a z of its own in which it is again standard normal."""
        if box is None:
            return self.whole
        space = copy.copy(self.whole)
        vars(space).pop("reference", None)
        space.box = box
        space._compile()
        space.acceptance = space._check_constraint()
        return space

    def widen(self, z: np.ndarray) -> np.ndarray:
        """The same points in the z of the whole prior."""
        if self.box is None:
            return z
        whole = special.ndtri(self.box[0] + (self.box[1] - self.box[0]) * special.ndtr(z))
        return whole.clip(-LIMIT, LIMIT)

    def contains(self, values: np.ndarray) -> np.ndarray:
        """Whether each row of values lies in the support and satisfies the constraint."""
        z = self.z_of_rows(values)
        spread = np.ptp(np.quantile(self.values_of(self.reference), [0.1, 0.9], axis=0), axis=0)
        kept = np.abs(self.values_of(z) - values) <= 1e-5 * spread + 1e-7 * np.abs(values)
        return kept.all(1) & self.admitted(z)

    def log_density(self, of_z: Function, values: np.ndarray) -> np.ndarray:
        """Of rows of values, from that of z. Its ratio to the prior's is the same for both."""
        inside, z = self.contains(values), np.nan_to_num(self.z_of_rows(values))
        ratio = of_z(z) + (z**2 + np.log(2 * np.pi)).sum(1) / 2
        return np.where(inside, ratio + self.log_prior(values), -np.inf)

    def admits(self, z: Array) -> Array:
        if self.constraint is None:
            return jnp.asarray(True)
        return self.allows(self.value_of(z))

    def allows(self, value: Array) -> Array:
        """Whether the constraint holds at one vector of values."""
        if self.constraint is None:
            return jnp.asarray(True)
        with explained("constraint"):
            verdict = jnp.asarray(self.constraint(self.layout.split(value)))
        if verdict.dtype != bool:
            raise ModelError(
                "constraint must return True or False, as in lambda p: p['a'] < p['b']; "
                f"it returned a number ({verdict.dtype})."
            )
        return verdict.all()

    def draw(self, n: int, seed: int, stream: str) -> np.ndarray:
        """The z of `n` prior draws. Row i depends on the seed, the stream and i, not on `n`."""
        rng, blocks, count = generator(seed, stream, "prior"), [], 0
        while count < n:
            block = rng.standard_normal((_BLOCK, self.dimension))
            blocks.append(block[self.admitted(block)])
            count += len(blocks[-1])
        return np.concatenate(blocks)[:n]

    @cached_property
    def reference(self) -> np.ndarray:
        """The z of a fixed sample of the prior, for comparing posteriors with it."""
        return self.draw(4000, 0, "reference")

    @cached_property
    def elementwise(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions, in z and among the values, of the parameters that pair one to one."""
        names = [name for name, entry in self._maps.items() if entry.elementwise]

        def positions(layout: Layout) -> np.ndarray:
            places = range(len(layout))
            return np.array([i for name in names for i in places[layout.slices[name]]], int)

        return positions(self.z_layout), positions(self.layout)

    @cached_property
    def discrete(self) -> dict[int, Levels]:
        """The `levels` by their position in z."""
        return {self.z_layout.labels.index(label): one for label, one in self.levels.items()}

    def centred(self, z: np.ndarray) -> np.ndarray:
        """z with each discrete coordinate at the centre of its cell, where `z_of` puts it."""
        z = z.copy() if self.discrete else z
        for j, levels in self.discrete.items():
            z[..., j] = levels.centres[levels.cell_of(z[..., j])]
        return z

    def scattered(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """z with each discrete coordinate anywhere in its cell, as in a draw from the prior."""
        z = z.copy() if self.discrete else z
        for j, levels in self.discrete.items():
            z[..., j] = levels.within(levels.cell_of(z[..., j]), rng)
        return z

    def _check_priors(self) -> None:
        low, high = self.values_of(np.outer([-1.0, 1.0], np.ones(self.dimension)))
        bad = ~np.isfinite(low + high)
        paired = self.elementwise[1]
        bad[paired] |= ~(low < high)[paired]
        if bad.any():
            raise ModelError(
                f"The prior of {quoted(np.array(self.layout.labels)[bad])} has no valid range. "
                "Bounds must be finite with the lower one first, and scales positive."
            )

    def _check_constraint(self) -> float:
        """The share of prior draws that satisfy the constraint. Refuses one that hardly any do."""
        if self.constraint is None:
            return 1.0
        rng, accepted = generator(0, "constraint"), 0
        for block in range(1, _TRIAL_BLOCKS + 1):
            accepted += int(self.admitted(rng.standard_normal((_BLOCK, self.dimension))).sum())
            if accepted >= _LEAST_ACCEPTED:
                return accepted / (block * _BLOCK)
        raise ModelError(
            f"The constraint holds for {accepted} of {_TRIAL_BLOCKS * _BLOCK:,} draws from the "
            "prior. Check its direction, or move the prior to where it holds. For an equality, "
            "compute one parameter from the others inside simulate."
        )
