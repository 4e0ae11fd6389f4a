"""A dynamic model: its statement, with the motion and the aggregates that follow from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import quick_jit
from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.model import solutions
from sbi_struct.model.layout import Layout
from sbi_struct.model.tracing import explained
from sbi_struct.solvers.problems import motion
from sbi_struct.solvers.problems.expectations import Quadrature, gauss_hermite
from sbi_struct.solvers.problems.region import Named
from sbi_struct.solvers.problems.statement import SIDES, Statement, describe

_MOST_CHECKED = 400_000  # rows of chances


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem(Statement):
    """What `EulerProblem` and `BellmanProblem` share."""

    equation: ClassVar[str]  # its name in messages

    def __new__(cls, *_: Any, **__: Any) -> Self:
        """Known to models from the start, also if it is a copy or comes from another process."""
        solutions.problems.add(problem := super().__new__(cls))
        return problem

    def __post_init__(self) -> None:
        super().__post_init__()
        for side in SIDES if self.draw_sizes else ():
            s, p = self.unpack(np.full(self.point_size, side))
            for taken in self.with_each_option(s):
                motion.check_draws(self, taken, self.mid_controls(taken, p), p)
        if any(
            callable(one.probabilities)
            for one in motion.draws_of(self, self.unpack(np.zeros(self.point_size))[1]).values()
        ):
            self._check_all_chances()
        if self.initial is not None:
            self.initial_states(jax.random.key(0), self.unpack(np.zeros(self.point_size))[1])
        if self.aggregates is not None:
            self._find_forecasts()

    def _check_all_chances(self) -> None:
        """A solver would take one wrong row of a table for an option that is not feasible."""

        def wrong(point: Array) -> Array:
            s, p = self.unpack(point)
            each = [
                motion.has_wrong_sum(self, one, self.mid_controls(one, p), p)
                for one in self.with_each_option(s)
            ]
            return jnp.stack(each) & (self.feasible(s, p) if self.choice else True)

        count = int(
            np.clip(
                20 * math.prod(self.finite_sizes.values()), 256, _MOST_CHECKED // self.joint_draws
            )
        )
        points = np.random.default_rng(0).uniform(-1, 1, (count, self.point_size))
        with jax.core.eval_context():
            found = np.argwhere(quick_jit(jax.vmap(wrong))(points))
        if len(found):
            s, p = self.unpack(points[found[0, 0]])
            taken = self.with_each_option(s)[found[0, 1]]
            motion.check_draws(self, taken, self.mid_controls(taken, p), p)
            raise ModelError(f"Some probabilities do not sum to 1{describe(taken | p)}. Mend them.")

    def _find_forecasts(self) -> None:
        """The aggregates that `transition` leaves out are for the solver to forecast."""
        s, p = self.unpack(np.zeros(self.point_size))
        totals = self.aggregates_of(jax.tree.map(lambda x: jnp.stack([x, x]), s), p)
        s = self.with_each_option(s)[0]
        e = motion.drawn(self, s, c := self.mid_controls(s, p), jnp.zeros(self.noise_size), p)
        stated = motion.stated_states(self, s, c, e, p)
        names = [name for name in totals if not isinstance(stated, Mapping) or name not in stated]
        if names and (self.horizon or self.equation != "Euler"):
            raise ModelError(
                f"A forecast of {quoted(names)} can be learned only in an EulerProblem without "
                "ages. Return the law of motion that agents believe in from transition."
            )
        self.keep(forecast_layout=Layout({name: totals[name].shape for name in names}))

    def aggregates_of(self, panel: Named, p: Named) -> Named:
        """The aggregate states, from the states of all agents."""
        assert self.aggregates is not None
        with explained("aggregates"):
            totals = {k: jnp.asarray(v, float) for k, v in self.aggregates(panel, p).items()}
        shapes = self.state_layout.shapes
        shared = [name for name in self.common if name in shapes and name not in self.finite_sizes]
        if unknown := missing_names(totals, shared):
            raise ModelError(
                f"aggregates gives {unknown}. Make it a state with a range, and list it in common."
            )
        if wrong := [name for name, total in totals.items() if total.shape != shapes[name]]:
            raise ModelError(
                f"aggregates gives {quoted(wrong)} another shape than its range has. Each state "
                "that it gets has a first axis for the agents: sum or average over that."
            )
        return totals

    def mid_controls(self, s: Named, p: Named) -> Named:
        return self.controls_from(jnp.zeros(len(self.control_layout)), s, p)

    def quadrature(self, nodes: int) -> Quadrature:
        return gauss_hermite(len(self.shock_layout), nodes)

    def advance(self, s: Named, c: Named, noise: Array, p: Named) -> tuple[Named, Named]:
        """Next period's states and shocks. `noise` holds `noise_size` standard normals."""
        e = motion.drawn(self, s, c, noise, p)
        return motion.moved(self, s, c, e, p), e

    def payoffs(
        self, s: Named, c: Named, s_next: Named, c_next: Named, p: Named, e: Named
    ) -> Array:
        """Whatever else the problem states, as a vector."""
        raise NotImplementedError

    def probe(self, inputs: Array) -> Array:
        """All that the problem's functions give at one point, outputs and noise, end to end.

        A policy's file keeps these values to know its problem by, so they are part of format 1.
        """
        ends = np.cumsum([self.point_size, len(self.control_layout)])
        point, outputs, noise = jnp.split(inputs, ends)
        (s, p), outputs = self.unpack(point), jnp.clip(outputs, *self.output_limits)
        ranges, parts = self.state_ranges(p), []
        for taken in self.with_each_option(s):
            c = self.controls_from(outputs, taken, p)
            s_next, e = self.advance(taken, c, noise, p)
            c_next = self.controls_from(outputs, s_next, p)
            parts += [c, s_next, self.payoffs(taken, c, s_next, c_next, p, e)]
            if any(np.ndim(one.probabilities) != 2 for one in motion.draws_of(self, p).values()):
                parts.append(motion.joint_chances(self, taken, c, p))
        if self.horizon:
            parts.append(self.horizon.profiles)
        if self.choice:
            parts += [self.options, self.taste_scale(s, p), self.feasible(s, p)]
        if self.aggregates is not None:
            panel = jax.tree.map(lambda *rows: jnp.stack(rows), s, s_next, s_next)
            parts.append(self.aggregates_of(panel, p))
        leaves = [leaf for leaf in jax.tree.leaves((p, ranges, parts)) if not callable(leaf)]
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])
