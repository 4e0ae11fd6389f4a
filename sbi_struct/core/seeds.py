"""Independent random streams from one seed.

Each use of randomness names its stream, as in `generator(seed, "resample")`, so that no two uses
overlap and adding one changes no other. A stream's name decides its numbers: do not rename one.
"""

import zlib

import jax
import numpy as np

from sbi_struct.core.options import check_count

# On the CPU, Philox is about twice as fast as JAX's default Threefry, and compiles faster too.
FAST_KEYS = "philox4x32"
DEFAULT_KEYS = "threefry2x32"


def _sequence(seed: int, stream: tuple[str | int, ...]) -> np.random.SeedSequence:
    check_count("seed", seed, least=0)
    path = [zlib.crc32(part.encode()) if isinstance(part, str) else int(part) for part in stream]
    return np.random.SeedSequence(int(seed), spawn_key=path)


def generator(seed: int, *stream: str | int) -> np.random.Generator:
    """NumPy's generator for a stream."""
    return np.random.default_rng(_sequence(seed, stream))


def key_data(seed: int, *stream: str | int) -> np.ndarray:
    """A stream's JAX key as two plain words, which can be batched. `as_key` makes it a key."""
    return _sequence(seed, stream).generate_state(2)


def as_key(words: jax.Array, kind: str = FAST_KEYS) -> jax.Array:
    return jax.random.wrap_key_data(words, impl=kind)


def child_seed(seed: int, *stream: str | int) -> int:
    """A seed for a step that takes a seed of its own."""
    return int(_sequence(seed, stream).generate_state(1, np.uint64)[0] >> np.uint64(1))
