"""The program that a black box's worker process runs.

It is started by its path and imports the package only if the user's code imports JAX. So a worker
loads only what those functions need, and a script needs no `__main__` guard.
"""

import contextlib
import copy
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from importlib.machinery import PathFinder
from typing import Any, BinaryIO

import cloudpickle
import numpy as np


def run(
    functions: tuple[Any, ...], rng: np.random.Generator, params: object, whole: bool
) -> tuple[Any, ...]:
    """Simulate one dataset with the model's `simulate`, `summarize` and `equilibrium`.

    Returns five things: if `whole`, the dataset, and the calls that it made of any solved policy;
    the statistics; the equilibrium conditions, if the model has any; and the package's warnings.
    """
    simulate, summarize, equilibrium = functions
    solutions, visits = sys.modules.get("sbi_struct.model.solutions"), dict[Any, Any]()
    errors = sys.modules.get("sbi_struct.core.errors")
    with errors.heard() if errors else contextlib.nullcontext([]) as warnings:
        with solutions.watching(visits) if whole and solutions else contextlib.nullcontext():
            data = simulate(rng, params)
        if visits:
            sys.modules["jax"].effects_barrier()
        kept = copy.deepcopy(data) if whole else None  # summarize may change its argument
        statistics = summarize(data)
        # On a dataset of their own, as in Model.
        conditions = equilibrium and equilibrium(simulate(rng, params), params)
    return kept, visits, statistics, conditions, warnings


def cause_of(error: BaseException) -> str:
    """An exception's class, and then in brackets its text, which may hold paths and commands."""
    text = error.args[0] if len(error.args) == 1 else str(error)
    return f"{type(error).__name__}({text!r})"


class _WithJax:
    """Imports the package right after JAX, which turns the faulty part of its compiler off.

    `XLA_FLAGS` would do that too, but an outside program inherits it, and an older JAX aborts.
    """

    def find_spec(self, name: str, *_: object) -> Any:
        spec: Any = name == "jax" and PathFinder.find_spec(name)
        if spec:
            load = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (load(module), __import__("sbi_struct"))
        return spec or None


def _listen(requests: BinaryIO, inbox: "queue.SimpleQueue[Any]") -> None:
    """Queue the parent's requests. When it is gone, end this process and any that it started."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        if hasattr(os, "killpg"):
            os.killpg(0, signal.SIGKILL)
        os._exit(1)


def _main() -> None:
    # The user's code must not read the requests, or print into the replies.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    sys.meta_path.insert(0, _WithJax())
    sys.path[:], functions = inbox.get(), None
    while True:
        request = inbox.get()
        try:
            if functions is None:
                functions, reply = pickle.loads(request), None
            else:
                reply = cloudpickle.dumps(run(functions, *request))
            failure = None
        except (Exception, SystemExit) as error:
            reply, failure = None, (cause_of(error), traceback.format_exc())
        sys.stdout.flush()
        pickle.dump((reply, failure), replies)
        replies.flush()


if __name__ == "__main__":
    _main()
