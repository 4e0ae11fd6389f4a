"""Worker processes for a black box, each of which can hang or die without harm to the rest.

The pools of `concurrent.futures` and loky lose every running call when one worker dies, cannot
stop one call, and cannot be started from inside a Dask worker.
"""

import contextlib
import io
import os
import pickle
import signal
import subprocess
import sys
import threading
import weakref
from typing import Any

import cloudpickle

from sbi_struct.core import serve
from sbi_struct.core.errors import ModelError
from sbi_struct.core.types import Function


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


RAISED, TIMED_OUT, DIED = range(3)  # the kinds of failure, which a store's flags follow
# Unless the user has set them. One worker runs on each core, and none may claim a whole GPU.
_ENVIRONMENT = {
    **{f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")},
    "JAX_ENABLE_X64": "1",
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
}
_IN_PROCESS = "Pass workers=0 to run it in this process."
_pools: "weakref.WeakSet[Pool]" = weakref.WeakSet()
_lock = threading.Lock()


class CallFailed(Exception):
    """One call of a black box failed. `kind` is RAISED, TIMED_OUT or DIED."""

    def __init__(self, kind: int, cause: str, trace: str = "") -> None:
        super().__init__(cause)
        self.kind = kind
        if trace:
            self.add_note(trace)


class _Worker:
    """One process that runs `serve.py`, and answers one request at a time."""

    def __init__(self) -> None:
        self._process: Any
        self._process = subprocess.Popen(
            [sys.executable, "-P", serve.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ENVIRONMENT | os.environ,
            start_new_session=True,  # a group, which holds any program that it starts
        )
        self.killed = False
        pickle.dump(sys.path, self._process.stdin)

    def ask(self, request: object, timeout: float | None = None) -> Any:
        timer = threading.Timer(timeout, self.kill) if timeout else None
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            if timer:
                timer.start()
            reply, failure = pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            late = self.killed
            self.close()
            if late:
                raise CallFailed(TIMED_OUT, f"no answer within {timeout} s") from None
            raise CallFailed(DIED, f"exit code {self._process.returncode}") from None
        except BaseException:
            self.close()
            raise
        finally:
            if timer:
                timer.cancel()
        if failure:
            raise CallFailed(RAISED, *failure)
        return reply

    def kill(self) -> None:
        if self.killed:
            return
        self.killed = True
        with contextlib.suppress(OSError):
            if hasattr(os, "killpg"):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()


class Pool:
    """The workers of one model. Each thread that calls gets one, which stays for the next call."""

    def __init__(self, functions: tuple[Function | None, ...], timeout: float | None) -> None:
        self._functions, self._timeout = shipped(functions, _IN_PROCESS), timeout
        self._idle: list[_Worker] = []
        self._busy: set[_Worker] = set()
        weakref.finalize(self, _close, self._idle)
        with _lock:
            _pools.add(self)

    def call(self, *arguments: object) -> Any:
        """Run `serve.run` in a worker. A death is tried again, since it may come from outside."""
        try:
            return self._attempt(arguments)
        except CallFailed as failure:
            if failure.kind != DIED:
                raise
        with _lock:
            _close(self._idle)
        return self._attempt(arguments)

    def interrupt(self) -> None:
        """End the calls that are running, which then raise `InterruptedError`."""
        with _lock:
            while self._busy:
                self._busy.pop().kill()

    def _attempt(self, arguments: tuple[object, ...]) -> Any:
        with _lock:
            if new := not self._idle:
                for pool in _pools:  # only the model in use keeps its workers
                    _close(pool._idle)
            worker = _Worker() if new else self._idle.pop()
            self._busy.add(worker)
        try:
            if new:
                self._start(worker)
            return pickle.loads(worker.ask(arguments, self._timeout))
        finally:
            with _lock:
                if worker not in self._busy:
                    raise InterruptedError
                self._busy.remove(worker)
                if worker.killed:
                    worker.close()
                else:
                    self._idle.append(worker)

    def _start(self, worker: _Worker) -> None:
        try:
            worker.ask(self._functions)
        except CallFailed as failure:
            worker.close()
            raise ModelError(
                f"A worker process could not load the model's functions ({failure}). Make their "
                f"modules importable from a new Python process. Or: {_IN_PROCESS}"
            ) from failure


def _close(workers: list[_Worker]) -> None:
    while workers:
        workers.pop().close()
