"""What long runs take of a shared machine: memory, threads, and lines in a log."""

import gc
import io
import sys

import jax
import numpy as np
import pytest
import threadpoolctl
import tqdm
from known import ESTIMATORS
from small_fits import SOLVERS, new_subject, small_fit
from stored import EULER

from sbi_struct.core import compilation
from sbi_struct.core.progress import progress_bar
from sbi_struct.numerics import least_squares


def programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


@pytest.mark.parametrize("name", ["NNE", pytest.param("BellmanSolver", marks=pytest.mark.slow)])
def test_a_refit_on_one_model_keeps_no_program(name):
    subject = new_subject(name)
    counts = [small_fit(name, subject, seed) and programs() for seed in range(3)]
    assert max(counts[1:]) <= counts[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*ESTIMATORS, *SOLVERS])
def test_fits_on_new_models_keep_no_more_programs_than_the_last_few(name, monkeypatch):
    monkeypatch.setattr(compilation, "KEPT_PROGRAMS", 1)
    counts = [small_fit(name, new_subject(name), seed) and programs() for seed in range(3)]
    assert counts[-1] <= counts[-2], counts


@pytest.mark.slow
@pytest.mark.threads
def test_the_finish_leaves_no_blas_threads_spinning(monkeypatch):
    threads, step = set(), least_squares.step

    def watched(*arguments):
        found = threadpoolctl.threadpool_info()
        threads.update(one["num_threads"] for one in found if one["user_api"] == "blas")
        return step(*arguments)

    monkeypatch.setattr(least_squares, "step", watched)
    small_fit("EulerSolver", EULER, 0)
    assert threads == {1}
    slopes = np.random.default_rng(0).normal(size=(7001, 5))
    np.testing.assert_allclose(least_squares._gram(slopes), slopes.T @ slopes)


@pytest.mark.parametrize("terminal", [False, True])
def test_an_hour_of_work_writes_a_few_plain_lines_to_a_log(terminal, monkeypatch):
    now, stream = [0.0], io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(tqdm.std, "time", lambda: now[0])
    with progress_bar("Simulating", 3600, True) as bar:
        for now[0] in range(1, 3601):
            bar.update()
    if terminal:
        assert stream.getvalue().count("\r") > 100
    else:
        lines = stream.getvalue().splitlines()
        assert "\r" not in stream.getvalue() and 5 < len(lines) < 15
        assert lines[1] == "Simulating: 16 of 3600 after 00:16"


def test_a_log_whose_pipe_has_closed_stops_no_work(monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            if text:  # an empty write never reaches the pipe
                raise BrokenPipeError

    now = [0.0]
    monkeypatch.setattr(sys, "stderr", Closed())
    monkeypatch.setattr(tqdm.std, "time", lambda: now[0])
    with progress_bar("Simulating", 100, True) as bar:
        for now[0] in range(1, 101):
            bar.update()
        assert bar.n == 100
