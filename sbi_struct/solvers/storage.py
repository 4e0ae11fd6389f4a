"""A solution in a file. The header's keys and the arrays' names are part of the file format."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sbi_struct.core import archive, codec
from sbi_struct.core.compilation import quick_jit
from sbi_struct.core.errors import ModelError
from sbi_struct.core.types import FilePath
from sbi_struct.networks.mlp import require_room, weights_of, with_weights
from sbi_struct.solvers.assessment import POOR_ERROR, error_table
from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.grid.time_iteration import EulerGrid
from sbi_struct.solvers.neural.ages import ByAge
from sbi_struct.solvers.neural.nets import BellmanNet, EulerNet
from sbi_struct.solvers.problems import BellmanProblem, Problem, motion
from sbi_struct.solvers.solution import Solution

_PROBES = 32
_BELLMAN_TABLES = "shares", "values", "scale"


class Record(NamedTuple):
    """How a policy was solved. Its fields are part of the file format."""

    tolerance: float = POOR_ERROR
    collapsed: Sequence[str] = ()
    options: dict[str, Any] | None = None  # of a net's solver
    seed: int = 0
    forecast_error: float | None = None


Packed = tuple[dict[str, Any], dict[str, np.ndarray]]  # the header and the arrays of its file


def outline(problem: Problem) -> dict[str, Any]:
    """The names and shapes, in order, as JSON holds them. Of the later parts, only those in use."""
    further = {
        "finite states": {
            k: n for k, n in problem.finite_sizes.items() if k not in problem.chain_sizes
        },
        "discrete shocks": list(problem.discrete_shocks),
        "choice": problem.choice,
        "common": list(problem.common),
        "forecasts": problem.forecast_layout.labels,
    }
    return {part: given for part, given in further.items() if given} | {
        "class": type(problem).__name__,
        "parameters": problem.parameter_layout.labels,
        "states": problem.state_layout.labels,
        "controls": problem.control_layout.labels,
        "shocks": problem.shock_layout.labels,
        "chains": problem.chain_sizes,
        "binding": dict(problem.binding),
    }


def solves(policy: object, problem: Problem) -> bool:
    """Whether this is a policy for a problem with the same names and shapes."""
    solved = getattr(policy, "problem", None)
    return isinstance(solved, Problem) and outline(solved) == outline(problem)


def probe(problem: Problem, inputs: Array) -> Array:
    """All that the problem's functions give at one point, outputs and noise, end to end."""
    ends = np.cumsum([problem.point_size, len(problem.control_layout)])
    point, outputs, noise = jnp.split(inputs, ends)
    (s, p), outputs = problem.unpack(point), jnp.clip(outputs, *problem.output_limits)
    parts: list[object] = [p, problem.state_ranges(p)]
    for taken in problem.with_each_option(s):
        c = problem.controls_from(outputs, taken, p)
        s_next, e = motion.advance(problem, taken, c, noise, p)
        c_next = problem.controls_from(outputs, s_next, p)
        parts += [c, s_next, problem.payoffs(taken, c, s_next, c_next, p, e)]
        if not motion.has_fixed_chances(problem, p):
            parts.append(motion.joint_chances(problem, taken, c, p))
    if problem.horizon:
        parts.append(problem.horizon.profiles)
    if problem.choice:
        parts += [problem.options, problem.taste_scale(s, p), problem.feasible(s, p)]
    if problem.aggregates is not None:
        panel = jax.tree.map(lambda *rows: jnp.stack(rows), s, s_next, s_next)
        parts.append(problem.aggregates_of(panel, p))
    leaves = [leaf for leaf in jax.tree.leaves(parts) if not callable(leaf)]
    return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])


def probe_inputs(problem: Problem) -> np.ndarray:
    size = problem.point_size + len(problem.control_layout) + problem.noise_size
    return np.random.default_rng(0).uniform(-1, 1, (_PROBES, size))


def _probed(problem: Problem, inputs: np.ndarray) -> np.ndarray:
    return np.asarray(quick_jit(jax.vmap(partial(probe, problem)))(inputs))


def packed(
    problem: Problem, solution: Solution, errors: pd.DataFrame, warnings: list[str], record: Record
) -> Packed:
    header: dict[str, Any] = {"kind": "policy", "problem": outline(problem)}
    header["warnings"] = codec.encode(warnings, {}, "warnings")
    header["record"] = codec.encode(record._asdict(), {}, "record")
    inputs = probe_inputs(problem)
    arrays = {"errors": errors, "probe.inputs": inputs, "probe.outputs": _probed(problem, inputs)}
    if isinstance(solution, GridSolution | EulerGrid):
        arrays |= {f"params.{name}": value for name, value in solution.params.items()}
        arrays |= {f"axes.{j}": axis for j, axis in enumerate(solution.axes)}
        tables = ("table", "coefficients") if isinstance(solution, EulerGrid) else _BELLMAN_TABLES
        arrays |= {k: getattr(solution, k) for k in tables if getattr(solution, k) is not None}
    elif not isinstance(solution, ByAge | BellmanNet | EulerNet):
        raise ModelError(
            "A policy from your own solver cannot be saved, since a file holds no code. Solve it "
            "again where you need it."
        )
    else:
        solution = solution.nets if isinstance(solution, ByAge) else solution
        header["nets"] = {"hidden": solution.hidden, "film": solution.film}
        if isinstance(solution, BellmanNet):
            header["nets"] |= {"centre": solution.centre, "scale": solution.scale}
        arrays |= weights_of(solution)
    return header, {name: np.asarray(array) for name, array in arrays.items()}


def unpacked(
    path: FilePath, problem: Problem, policy: Packed
) -> tuple[Solution, pd.DataFrame, list[str], Record]:
    """What the file at `path` holds, if it is a policy for this problem."""
    header, arrays = policy
    if not isinstance(problem, Problem):
        raise ModelError(
            f"'{path}' holds a policy. Give the EulerProblem or BellmanProblem that it solves; "
            f"got {type(problem).__name__}."
        )
    with archive.understood(path):
        _require_same(path, problem, header["problem"], arrays)
        solution, errors = _solution(problem, header, arrays), error_table(arrays["errors"])
        warnings, record = (codec.decode(header[key], {}) for key in ("warnings", "record"))
        return solution, errors, warnings, Record(**record)


def _require_same(
    path: FilePath, problem: Problem, saved: Any, arrays: dict[str, np.ndarray]
) -> None:
    """By the values of its functions, since their traced form changes with JAX's version."""
    remedy = "Give the problem that was solved, or solve this one."
    ours = outline(problem)
    for part in dict.fromkeys(["class", *ours, *saved]):
        if saved.get(part) != ours.get(part):
            raise ModelError(
                f"'{path}' was saved for another problem: it has {part} {saved.get(part)}, and "
                f"this one {ours.get(part)}. {remedy}"
            )
    then, now = arrays["probe.outputs"], _probed(problem, arrays["probe.inputs"])
    size = np.abs(np.where(np.isfinite(then), then, 0)).max(0)
    if then.shape != now.shape or not np.allclose(now, then, 0, 1e-6 * size + 1e-12, True):
        raise ModelError(
            f"'{path}' was saved for another problem: the names agree, but its ranges or "
            f"equations give other values. {remedy}"
        )


def _solution(problem: Problem, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Solution:
    if "nets" not in header:
        params = {name: arrays[f"params.{name}"] for name in problem.parameter_layout.shapes}
        axes = tuple(arrays[f"axes.{j}"] for j in range(len(problem.state_layout)))
        if isinstance(problem, BellmanProblem):
            tables = (arrays[name] for name in _BELLMAN_TABLES)
            return GridSolution(*jax.device_put((params, axes, *tables))).finished(problem)
        parts = params, axes, arrays["table"], arrays.get("coefficients")
        return EulerGrid(*jax.device_put(parts))
    require_room([1, *header["nets"]["hidden"]], arrays)
    build = BellmanNet if "scale" in header["nets"] else EulerNet
    nets = with_weights(build(problem, rng=np.random.default_rng(0), **header["nets"]), arrays)
    return ByAge(nets) if problem.horizon else nets
