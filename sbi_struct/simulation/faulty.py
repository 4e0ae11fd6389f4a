"""Telling whether a file from before the compiler's fault was avoided holds wrong numbers.

`core/compilation.py` describes the fault. It depends on the shapes in a simulator, and most are not
touched. A file cannot say which, so the simulator is compiled once more in the faulty way.
"""

import numpy as np

from sbi_struct.core.compilation import faulty_jit, hoisted, over_rows
from sbi_struct.model.model import Model
from sbi_struct.simulation.guard import miscompiled

_PLACES = 8


def as_it_was(model: Model) -> Model:
    """A twin of the model that is compiled with the faulty fusion, and is not guarded."""
    batch = hoisted(faulty_jit, over_rows(model.run_one))
    return model.copy_with(compiled=(batch, model.compiled[1]), guarded=False)


def spoiled(twin: Model, batch_size: int | None) -> list[str]:
    """The statistics that the fault makes wrong in a twin from `as_it_was`."""

    def batch(*rows: np.ndarray) -> np.ndarray:
        return np.asarray(twin.run_batch(*rows)[0])

    space, size = twin.space, batch_size or twin.signature.batch_size
    values = space.values_of(space.reference[np.arange(size) % len(space.reference)])
    return miscompiled(twin, batch, twin.run_plainly, values, _PLACES)
