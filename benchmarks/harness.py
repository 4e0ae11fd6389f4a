"""Finding the tables, and measuring each in a process of its own."""

import os
import pkgutil
import platform
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path
from queue import SimpleQueue
from threading import Lock

import sbi_struct as ss
from benchmarks import ROOT, pages
from benchmarks.tables import TRIAL, Table

LAST_LINES = 12  # that are shown of a failed table's output


def find(package: str, names: list[str]) -> tuple[list[Table], list[str]]:
    """The tables in the order named, or all with the longest first; and what was not found."""
    sections = [one.name for one in pkgutil.iter_modules(import_module(package).__path__)]
    found, problems = [], []
    for name in names or sections:
        section = name.partition(".")[0]
        if section not in sections:
            problems.append(f"There is no section '{section}'. Choose from: {', '.join(sections)}.")
            continue
        try:
            module = import_module(f"{package}.{section}")
        except Exception as error:
            problems.append(f"The section '{section}' cannot be imported: {error!r}")
            continue
        own = [one for one in vars(module).values() if isinstance(one, Table)]
        if not (named := [one for one in own if name in (one.section, one.name)]):
            choices = ", ".join(one.name for one in own)
            problems.append(f"There is no table '{name}'. Choose from: {choices}.")
        found += named
    if not names:
        found.sort(key=lambda one: -one.minutes)
    return list(dict.fromkeys(found)), problems


def expected_minutes(tables: list[Table]) -> float:
    return sum(one.minutes if one.alone else one.minutes / 2 for one in tables)


def run(tables: list[Table], folder: Path, trial: bool = False) -> list[str]:
    """Measure two tables at a time, and then the timings alone. Returns the names that failed."""
    cores, version = _cores()[:2], _version()
    free: SimpleQueue[int] = SimpleQueue()
    for core in cores:
        free.put(core)
    writing, failed = Lock(), []

    def one_table(table: Table, own: list[int]) -> None:
        began = time.perf_counter()
        try:
            text = _measured(table, own, trial)
            minutes = (time.perf_counter() - began) / 60
            if trial:
                text += f"\n\nThe trial of {table.name} ran in {minutes:.1f} minutes."
            else:
                text += f"\n\n{_note(table, minutes, len(own), version)}"
                with writing:
                    pages.write(table, text, folder)
            print(f"{text}\n", flush=True)
        except (ChildProcessError, ValueError) as error:
            failed.append(table.name)
            print(f"{table.name} failed, and its page is unchanged:\n{error}\n", flush=True)

    def on_a_free_core(table: Table) -> None:
        core = free.get()
        try:
            one_table(table, [core])
        finally:
            free.put(core)

    with ThreadPoolExecutor(len(cores)) as pool:
        list(pool.map(on_a_free_core, [table for table in tables if not table.alone]))
    for table in tables:
        if table.alone:
            one_table(table, cores)
    return failed


def _measured(table: Table, cores: list[int], trial: bool) -> str:
    """The table as Markdown. No policy, and outside a trial no compiled program, is cached."""
    with tempfile.TemporaryDirectory() as scratch:
        path = os.pathsep.join([str(ROOT), *os.environ.get("PYTHONPATH", "").split(os.pathsep)])
        environment = os.environ | {"SBI_STRUCT_CACHE": scratch, "PYTHONPATH": path, TRIAL: "1"}
        if not trial:
            del environment[TRIAL]
            environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        file = Path(scratch) / "table.md"
        arguments = [table.measure.__module__, table.measure.__name__, file, *map(str, cores)]
        process = subprocess.run(
            [sys.executable, "-m", "benchmarks.measure", *arguments],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        )
        if process.returncode:
            last = process.stdout.splitlines()[-LAST_LINES:]
            raise ChildProcessError("\n".join([*last, f"Exit status {process.returncode}."]))
        return file.read_text("utf-8")


def _note(table: Table, minutes: float, cores: int, version: str) -> str:
    if hasattr(os, "sched_setaffinity"):
        used = "one core" if cores == 1 else "two cores"
    else:
        used = "all cores"
    command = f"make benchmarks SECTIONS={table.name}"
    return f"*`{command}`: {minutes:.1f} minutes on {used}, {_processor()}, version {version}.*"


def _cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    if described.exists() and (name := re.search(r"model name\s*: (.*)", described.read_text())):
        return name[1]
    return platform.processor() or platform.machine()


def _version() -> str:
    """With the commit, and a word if the code differs from it."""

    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True).stdout

    if not (ROOT / ".git").exists():
        return ss.__version__
    commit = git("rev-parse", "--short", "HEAD").strip()
    if git("status", "--porcelain", "--", "*.py"):
        commit += ", edited"
    return f"{ss.__version__} ({commit})"
