"""Sending code and its objects to another of the user's own processes. No file holds these."""

import io
from typing import Any

import cloudpickle

from sbi_struct.core.errors import ModelError


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A class that holds compiled code says in `shipping_recipe` how to build it again."""
        if hasattr(type(value), "shipping_recipe"):
            return value.shipping_recipe()
        return super().reducer_override(value)


def shipped(value: object, remedy: str) -> bytes:
    """Pickle a value for another process, or raise an error that ends with `remedy`.

    Functions from a script or a notebook go whole, and those from a module go by name.
    """
    buffer = io.BytesIO()
    try:
        _Pickler(buffer).dump(value)
    except Exception as error:
        raise ModelError(
            f"The model cannot be sent to another process ({error}). Open files, connections and "
            f"outside engines inside simulate, or define it in a module. Or: {remedy}"
        ) from error
    return buffer.getvalue()
