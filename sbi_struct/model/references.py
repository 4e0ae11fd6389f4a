"""What a model's functions refer to, so that a change in any of it is noticed.

Compiled programs and worker processes keep the globals and closures that they began with, and a
notebook goes on to rebind them. This follows the user's own code through its references, and keeps
a mark of each value that it reaches. It runs nothing.
"""

import dataclasses
import dis
import pathlib
import sys
import zlib
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np
import pandas as pd

from sbi_struct.model.frames import foreign, in_pandas

_INSTALLED = {"site-packages", "dist-packages"}  # folders, wherever they lie
_OURS = "sbi_struct", "simulators"
_PLAIN = bool, int, float, complex, str, bytes, range, slice, np.generic, type(None)
_MOST_ENTRIES = 64  # of a container, that each get a mark of their own

Path = tuple[str, ...]  # the names by which a value is reached
Marks = dict[Path, object]


class _Itself:
    """The mark of an object whose contents are not followed. It keeps its `id` from reuse."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value


class References:
    """The marks as they were at a model's first use.

    Attributes:
        imported: Whether they include a global of a module that a worker would import afresh.
    """

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self._functions, self._scratch, self._running = functions, set[Path](), 0
        self.marks, self.imported = (walk := _Walk(functions)).marks, walk.imported

    def changed(self) -> list[str]:
        """The names whose values are not what they were."""
        paths = [] if self._running else self._differing()
        return list(dict.fromkeys(_described(path) for path in paths))

    @contextmanager
    def running(self) -> Iterator[None]:
        """What changes while the model's own code runs, as a counter does, is not watched again."""
        self._running += 1
        try:
            yield
        finally:
            self._scratch.update(self._differing())
            self._running -= 1

    def _differing(self) -> list[Path]:
        now = _Walk(self._functions, self._scratch).marks
        return [path for path, mark in self.marks.items() if now.get(path, mark) != mark]


def _described(path: Path) -> str:
    return path[0] if len(path) == 1 else f"{'.'.join(path[1:])} in {path[0]}"


class _Walk:
    def __init__(self, functions: Mapping[str, Any], skip: Container[Path] = ()) -> None:
        self.marks: Marks = {}
        self.imported, self._skip, self._seen = False, skip, dict[int, Any]()
        for name, function in functions.items():
            self._visit((name,), function, frozenset())

    def _visit(self, path: Path, value: Any, names: frozenset[str]) -> None:
        """`names` are the attributes that the code on this path reads. No others matter."""
        if path in self._skip:
            return
        if isinstance(value, FunctionType):
            names |= _names(value.__code__, "LOAD_ATTR", "LOAD_METHOD")
        self.marks[path], parts = self._opened(value, names)
        if parts and not self._seen.get(id(value), (value, set()))[1] >= set(parts):
            self._seen[id(value)] = value, set(parts)
            for name, part in parts.items():
                self._visit((*path, name), part, names)

    def _opened(self, value: Any, names: frozenset[str]) -> tuple[object, dict[str, Any]]:
        """A value's own mark, and its parts by name."""
        if isinstance(value, _PLAIN):
            return repr(value), {}
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index):
            return _contents(value), {}
        if isinstance(value, jax.Array):
            return _Immutable(value), {}
        if isinstance(value, Mapping | list | tuple | set):
            return _container(value)
        if isinstance(value, FunctionType):
            code = value.__code__  # without its line numbers, which another cell's edit moves
            return _instructions(code), self._of_function(value)
        if isinstance(value, MethodType):
            return MethodType, {"self": value.__self__, "function": value.__func__}
        if isinstance(value, partial):
            return partial, {"function": value.func, "args": value.args, **value.keywords}
        if isinstance(value, ModuleType):
            used = _used(vars(value), names) if _is_users(value.__name__) else {}
            self.imported |= any(map(_is_data, used.values()))
            return value.__name__, used
        kind = value if isinstance(value, type) else type(value)
        if _is_users(kind.__module__):
            own = getattr(value, "__dict__", {}) if value is not kind else {}
            given = {k: v for one in kind.__mro__[-2::-1] for k, v in vars(one).items()}
            methods = [one.__code__ for one in given.values() if isinstance(one, FunctionType)]
            names = names.union(*(_names(one, "LOAD_ATTR", "LOAD_METHOD") for one in methods))
            return kind.__name__, _used(given, names | {"__call__"}) | own
        if value is not kind and dataclasses.is_dataclass(value):  # a problem, a solver or a model
            given = {one.name: one for one in dataclasses.fields(value) if one.init}
            return kind, {name: getattr(value, name) for name in given}
        if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):  # as by jax.jit
            return kind, {"function": vars(value)["__wrapped__"]}
        if kind.__module__.startswith(("polars", "pyarrow")) and foreign(value) is not None:
            return _contents(in_pandas(value)), {}
        return _Itself(value), {}

    def _of_function(self, function: FunctionType) -> dict[str, Any]:
        parts = {"defaults": (function.__defaults__, function.__kwdefaults__)}
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name, cell in cells:
            with suppress(ValueError):  # an empty one
                parts[name] = cell.cell_contents
        module = function.__globals__.get("__name__", "__main__")
        if _is_users(module):
            used = _used(function.__globals__, _names(function.__code__, "LOAD_GLOBAL"))
            by_name = module != "__main__" and "<" not in function.__qualname__
            self.imported |= by_name and any(map(_is_data, used.values()))
            return parts | used
        return (
            parts if module.partition(".")[0] in _OURS or hasattr(function, "__wrapped__") else {}
        )


class _Immutable(_Itself):
    """A JAX array is read only if it is another one."""

    def __eq__(self, other: object) -> bool:
        def contents(array: Any) -> Any:
            keyed = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
            return _contents(np.asarray(jax.random.key_data(array) if keyed else array))

        return isinstance(other, _Immutable) and (
            other.value is self.value or contents(other.value) == contents(self.value)
        )


def _container(value: Any) -> tuple[object, dict[str, Any]]:
    entries = list(value.items() if isinstance(value, Mapping) else enumerate(value))
    if len(entries) > _MOST_ENTRIES and all(isinstance(one, _PLAIN) for _, one in entries):
        return repr(entries), {}
    return [str(key) for key, _ in entries], {str(key): one for key, one in entries}


def _contents(value: Any) -> object:
    if not isinstance(value, np.ndarray):
        names = repr(list(getattr(value, "columns", ())))
        with suppress(TypeError):  # cells that hold lists
            return names, _contents(pd.util.hash_pandas_object(value).to_numpy())
        return _Itself(value)
    if value.dtype == object:
        return repr(value.tolist())
    checksum = zlib.crc32(np.ascontiguousarray(value).ravel().view(np.uint8).data)
    return value.shape, value.dtype, checksum


def _is_data(value: object) -> bool:
    return not (callable(value) or isinstance(value, ModuleType))


def _used(namespace: Mapping[str, Any], names: frozenset[str]) -> dict[str, Any]:
    return {name: namespace[name] for name in sorted(names) if name in namespace}


@cache
def _names(code: CodeType, *operations: str) -> frozenset[str]:
    """The names that these operations read, in some code and in the functions within it."""
    own = frozenset(one.argval for one in dis.get_instructions(code) if one.opname in operations)
    inner = (_names(one, *operations) for one in code.co_consts if isinstance(one, CodeType))
    return own.union(*inner)


@cache
def _instructions(code: CodeType) -> object:
    constants = (_instructions(k) if isinstance(k, CodeType) else repr(k) for k in code.co_consts)
    return code.co_code, code.co_names, *constants


@cache
def _is_users(module: str) -> bool:
    """Whether it is no installed library, which may lie in a user's folder or a cluster's."""
    package = module.partition(".")[0]
    if package in (*_OURS, *sys.stdlib_module_names):
        return False
    files = (getattr(sys.modules.get(name), "__file__", None) for name in (package, module))
    file = pathlib.Path(next(filter(None, files), ""))
    if module == "__main__" or not file.name:
        return True
    beside = file.parent.parent if file.stem == "__init__" else file.parent
    return not (_INSTALLED & set(file.parts) or any(beside.glob(f"{package}-*.dist-info")))
