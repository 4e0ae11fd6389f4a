"""Trying a model out before any estimator is fitted to it."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, Notice, quoted
from sbi_struct.core.options import check_count
from sbi_struct.core.seeds import key_data
from sbi_struct.core.threads import cores
from sbi_struct.estimators.gp.estimator import GPSurrogate
from sbi_struct.inference import noise
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.smoothness import roughness
from sbi_struct.inference.screening import Screen, failure_warnings, screen
from sbi_struct.inference.training_set import default_budget
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.model.solutions import accuracy_table, solver_note
from sbi_struct.model.standard_normal import LIMIT
from sbi_struct.results.tables import Displayed, Table, filled, with_code
from sbi_struct.simulation.guard import miscompilation, miscompiled
from sbi_struct.simulation.rows import batch_of, run_common, run_rows
from sbi_struct.simulation.run import check_budget, checked_model, require_survivors, simulate_at

_FEWEST, _MOST, _SECONDS = 30, 2000, 15.0
_IDLE_POINTS, _PLAIN_PLACES = 4, 3
_BRIEF, _PATIENT = 600.0, 3600.0  # seconds of simulation for a default budget, and for any
_LEAST_FOR_A_NET = 2000
_LEAST_PER_PARAMETER = 1000  # simulations on which a net is still worth training


class Finding(NamedTuple):
    check: str
    status: str
    texts: Sequence[str]


@dataclass(frozen=True, eq=False, repr=False)
class Check(Displayed):
    """What trying a model showed. `ss.check` makes one.

    Attributes:
        table: For each check, its `status` ("ok", "note", "warning" or "error") and `finding`.
        warnings: The findings whose status is "warning" or "error".
        seconds: The time for each simulation on this machine, with all its cores at work.
        estimator: The name of the estimator that suits that time; None if none can be used.
        simulations: The budget to fit it with.
    """

    table: pd.DataFrame
    warnings: list[str]
    seconds: float = np.nan
    estimator: str | None = None
    simulations: int | None = None

    @property
    def ok(self) -> bool:
        """Whether there is no warning and no error."""
        return not self.warnings

    def as_table(self) -> Table:
        rows = [["", "Status", "Finding"], *self.table.itertuples()]
        return Table("Check of the model", rows, warnings=self.warnings, prose=True)

    def __repr__(self) -> str:
        return "\n".join(
            filled(f"{status:<9}{name:<14}{finding}", 96, 23)
            for name, status, finding in self.table.itertuples()
        )


def check(
    model: BaseModel, simulations: int | None = None, seed: int = 0, *, progress: bool = True
) -> Check:
    """Try the model, and say what is wrong with it and how to estimate it.

    A fault in the model is reported, not raised.

    Args:
        simulations: Draws from the prior to try; by default as many as take 15 s, from 30 to 2,000.

    Example:
        found = ss.check(model)
        print(found)
        assert found.ok
    """
    model = checked_model(model)
    check_count("seed", seed, least=0)
    if simulations is not None:
        check_count("simulations", simulations, least=_FEWEST)
    model = model.largest
    findings: list[Finding] = []
    stage, seconds = "code", np.nan
    try:
        _ = model.signature
        how = "JAX traces it." if isinstance(model, Model) else "It runs as a black box."
        findings.append(Finding(stage, "ok", [how]))
        stage, seconds = "failures", _time(model, 2 * cores())
        n = simulations or int(np.clip(_SECONDS / seconds, _FEWEST, _MOST))
        if seconds < _SECONDS / _FEWEST:
            seconds = _time(model, min(n, max(int(1 / seconds), 4 * cores())))
            n = simulations or int(np.clip(_SECONDS / seconds, _FEWEST, _MOST))
        check_budget(model, n)
        z, began = model.space.draw(n, seed, "check"), time.perf_counter()
        values = model.space.values_of(z)
        runs = simulate_at(model, values, seed, "check", progress=progress)
        seconds = (time.perf_counter() - began) / n
        require_survivors(model, values, runs.statistics)
        failures = failure_warnings(model, values, runs.statistics)
        findings.append(_found(stage, failures + runs.warnings, f"None in {n:,} simulations."))
        findings += _solution(model)
        noisy, steady = not noise.ignores_key(model), noise.repeatable(model)
        findings += _randomness(model, noisy, steady)
        if steady and isinstance(model, Model):
            findings.append(_compilation(model, values))
        stage = "statistics"
        screened = screen(model, z, runs.statistics, [], noisy)
        faults = [message for message in screened.warnings if message not in failures]
        sound = screened.notes or [f"All {len(screened.kept)} vary, and none repeats."]
        findings.append(_found(stage, faults, sound[0]))
        z = z[np.isfinite(runs.statistics).all(1)]
        if steady:
            findings += [_idle(model, z), _derivatives(model, screened, z)]
    except ModelError as error:
        findings.append(Finding(stage, "error", [Notice("refused", str(error))]))
        return Check(*_table(findings), seconds)
    estimator, budget, advice = _advice(model, seconds, noisy)
    each = f"{_duration(seconds)} for each simulation on this machine."
    findings += [Finding("time", "note", [each]), Finding("advice", "note", [advice])]
    return Check(*_table(findings), seconds, estimator, budget)


def _table(findings: list[Finding]) -> tuple[pd.DataFrame, list[str]]:
    """The table and the warnings of a `Check`."""
    rows = [(one.check, one.status, " ".join(map(with_code, one.texts))) for one in findings]
    faults = [text for one in findings if one.status in ("warning", "error") for text in one.texts]
    return pd.DataFrame(rows, columns=["check", "status", "finding"]).set_index("check"), faults


def _found(name: str, faults: list[str], otherwise: str, status: str = "warning") -> Finding:
    """The finding of one check: its `faults` under `status`, or else "ok" and `otherwise`."""
    return Finding(name, status, faults) if faults else Finding(name, "ok", [otherwise])


def _time(model: BaseModel, n: int) -> float:
    """The seconds for each simulation, after a first run that compiles or starts the workers."""
    values = model.space.values_of(model.space.reference[:n])
    simulate_at(model, values[: cores()], 0, "timing")
    began = time.perf_counter()
    simulate_at(model, values, 0, "timing")
    return (time.perf_counter() - began) / len(values)


def _randomness(model: BaseModel, noisy: bool, steady: bool) -> Iterator[Finding]:
    same = "The same key gives the same data."
    yield _found("determinism", [] if steady else [noise.UNSEEDED], same, "error")
    faults: list[str] = [] if noisy else [noise.IGNORED]
    if noisy and noise.reuses_key(model):
        faults.append(Notice("refused", noise.REUSED))
    notes = noise.constant_key(model) if noisy else []
    status = "warning" if faults else "note"
    yield _found("key", faults + notes, "Another key gives other data.", status)


def _solution(model: BaseModel) -> Iterator[Finding]:
    if accuracy := model.accuracy:
        faults = [message for one in accuracy for message in one.warnings]
        yield _found("solution", faults, solver_note(accuracy_table(accuracy)))


def _compilation(model: Model, values: np.ndarray) -> Finding:
    """Compare a compiled batch with the code as Python runs it, one operation at a time."""

    def in_python(*row: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(model.run_one(*map(jnp.asarray, row))[0])
        except ModelError:  # a check on concrete values, where traced code would give NaN
            return np.asarray(model.run_plainly(*row))

    batch = values[np.arange(batch_of(model, None)) % len(values)]
    wrong = miscompiled(
        model, lambda *rows: run_rows(model, rows)[0], in_python, batch, _PLAIN_PLACES
    )
    faults: list[str] = [Notice("refused", miscompilation(wrong))] if wrong else []
    return _found("compilation", faults, "Compiled batches agree with a plain evaluation.", "error")


def _idle(model: BaseModel, z: np.ndarray) -> Finding:
    """Find the parameters that move no statistic.

    With the same shocks, each parameter in turn takes its value from another draw.
    """
    space, size = model.space, model.space.dimension
    count = _IDLE_POINTS * (4 if space.levels else 1)  # a parameter may serve only one model
    base, other = z[:count, None], z[-count:, None]
    points = np.where(np.eye(size + 1, size, -1, bool), other, base)
    allowed = space.admitted(points)
    values = space.values_of(np.where(allowed[..., None], points, base).reshape(-1, size))
    keys = np.repeat([key_data(0, "idle", i) for i in range(len(base))], size + 1, axis=0)
    found = run_common(model, keys, values, 1)[0].reshape(len(base), size + 1, -1)
    values = values.reshape(len(base), size + 1, -1)
    moved = (values[:, 1:] != values[:, :1]).any((0, 2))
    idle = (found[:, 1:] == found[:, :1]).all((0, 2)) & moved
    if not idle.any():
        return Finding("parameters", "ok", ["Each one moves some statistic."])
    fault = (
        f"No statistic changed with {quoted(np.array(space.z_layout.labels)[idle])} at "
        f"{len(base)} points, so it may not be identified. Use it in simulate, add a statistic "
        "that responds to it, or fix it."
    )
    return Finding("parameters", "warning", [Notice("idle-parameter", fault)])


def _derivatives(model: BaseModel, screened: Screen, z: np.ndarray) -> Finding:
    if model.space.levels:
        return Finding("derivatives", "note", ["A discrete parameter has none, so use NNE or NPE."])
    coordinates = Coordinates(model.space, LIMIT)
    rough = roughness(model, screened, coordinates, coordinates.of_z(z)).reason
    faults = [f"SMM will use finite differences, since {rough}."] if rough else []
    return _found("derivatives", faults, "SMM can use automatic derivatives.", "note")


def _advice(model: BaseModel, seconds: float, noisy: bool) -> tuple[str, int, str]:
    """The estimator and budget that suit a simulation of this many seconds, and why."""
    usual, size = default_budget(model), model.space.dimension
    stored = " Keep the simulations with ss.simulate(store=...), or pass an executor."
    others = "NPE" if model.space.levels else "Any of the other estimators"
    if not noisy:
        estimator, budget = "MomentNetworks", min(usual // 3, int(_PATIENT / seconds))
        why = "A model without noise needs the covariance of the observed statistics."
    elif usual * seconds <= _BRIEF:
        estimator, budget, why = "NNE", usual, f"{others} is affordable too."
    else:
        estimator, budget = "NNE", int(float(f"{min(usual, _PATIENT / seconds):.2g}"))
        why = f"Then refine it on your data.{stored}"
    least = max(_LEAST_PER_PARAMETER * size, _LEAST_FOR_A_NET if noisy else 0)
    if budget < least and not model.space.levels:
        estimator, budget = "GPSurrogate", int(np.prod(GPSurrogate().budget(model, None)))
        why = "A net would need too many. Each infer adds more, near the posterior."
    cost = _duration(budget * seconds)
    return estimator, budget, f"{estimator} with {budget:,} simulations, which take {cost}. {why}"


def _duration(seconds: float) -> str:
    units = {"h": 3600, "min": 60, "s": 1, "ms": 1e-3}
    unit, size = next(((u, s) for u, s in units.items() if seconds >= s), ("µs", 1e-6))
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"
