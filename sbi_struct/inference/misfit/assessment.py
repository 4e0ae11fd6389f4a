"""Checking the net behind a robust posterior against new simulations.

Data that the model cannot produce may lead to a corner of the prior that few simulations reached.
There the net's mean m(z) can be off. A simulation at each of some draws shows its error, r. In a
linear normal model with a Jacobian G and a covariance V, which includes the allowed errors,
correcting m by r moves the posterior mean of z by

    -(G'V⁻¹G + I)⁻¹ G'V⁻¹ r.
"""

import numpy as np

from sbi_struct.core.errors import quoted
from sbi_struct.inference.misfit.sampling import NormalModel, WithErrors
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.simulation.run import simulate_at

_SIMULATIONS, _LEAST = 200, 30
_MOST_SHIFT = 0.5  # posterior sds, which takes a 95% interval's coverage down to 92%


def emulator_warnings(
    model: BaseModel, screen: Screen, emulated: NormalModel, found: WithErrors, seed: int
) -> list[str]:
    """A warning if the net's error clearly moves a parameter. It needs the simulator."""
    if model.simulate is None:
        return []
    draws = found.z.reshape(-1, model.space.dimension)
    z = draws[np.linspace(0, len(draws) - 1, _SIMULATIONS).astype(int)]
    statistics = simulate_at(model, model.space.values_of(z), seed, "emulator check").statistics
    if (ok := np.isfinite(statistics).all(1)).sum() < _LEAST:
        return []
    r = emulated.warp(statistics[ok][:, screen.kept]) - emulated.mean(z[ok])

    centred, means = draws - draws.mean(0), emulated.mean(draws)
    G = np.linalg.lstsq(centred, means - means.mean(0))[0].T
    weighted = np.linalg.solve(found.covariance, G)
    response = np.linalg.solve(G.T @ weighted + np.eye(G.shape[1]), weighted.T)
    shifts = -r @ response.T / centred.std(0)
    size, noise = np.abs(shifts.mean(0)), shifts.std(0) / np.sqrt(len(shifts))
    if not (moved := size - 2 * noise > _MOST_SHIFT).any():
        return []
    return [
        "New simulations show that the net behind this robust posterior is off where the posterior "
        f"lies, by enough to move {quoted(np.array(model.space.z_layout.labels)[moved])} by up to "
        f"{size[moved].max():.1f} sds. Allow for that when you quote it. A fit with more "
        "simulations may do better."
    ]
