"""Turning a failure inside the user's own functions into a `ModelError`."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from sbi_struct.core.errors import ModelError

_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_WITHOUT_SHOCKS = ("reward", "residual", "controls", "discount", "prices", "terminal_value")


@contextmanager
def explained(function: str) -> Iterator[None]:
    """Name the user's function that failed while JAX traced it, and the way out."""
    try:
        yield
    except ModelError:
        raise
    except Exception as error:
        first, *rest = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
        cause = " ".join(
            [f"{type(error).__name__}: {first}", *(rest[:1] if first.endswith(":") else [])]
        )
        other_way = (
            ", or use ss.BlackBoxModel, which runs any Python code"
            if function in ("simulate", "summarize", "equilibrium")
            else ""
        )
        if isinstance(error, _UNTRACEABLE):
            raise ModelError(
                f"JAX cannot trace {function}: it applies NumPy, or a Python if, and, or or loop, "
                f"to a traced value ({cause}). Write it with jax.numpy, jnp.where, &, | and "
                f"jax.lax.scan{other_way}."
            ) from error
        if isinstance(error, KeyError) and function in _WITHOUT_SHOCKS:
            raise ModelError(
                f"{function} looks up {error}, which is not among the states, controls or "
                "parameters that it gets. Check the spelling. A shock reaches only transition, so "
                "to use one here, let transition return it as a state."
            ) from error
        raise ModelError(
            f"{function} failed when JAX traced it ({cause}). Correct it{other_way}."
        ) from error
