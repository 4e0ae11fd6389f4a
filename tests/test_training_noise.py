"""Several nets for one fit: trained side by side, averaged, and the same on any number of cores."""

import time
from concurrent.futures import CancelledError

import numpy as np
import pytest
from known import quietly
from numpy.testing import assert_allclose
from stored import MODEL

import sbi_struct as ss
from sbi_struct.core import threads
from sbi_struct.networks.mlp import MLP, averaged, weights_of, with_weights


@pytest.mark.parametrize("hidden", [(5,), (5, 3, 4)])
def test_one_wide_net_gives_the_mean_of_several(hidden):
    rng = np.random.default_rng(0)
    nets = [MLP([2, *hidden, 3], rng) for _ in range(3)]
    for net in nets:
        with_weights(
            net, {k: np.float32(rng.normal(size=w.shape)) for k, w in weights_of(net).items()}
        )
    x = rng.normal(size=(10, 2))
    assert_allclose(averaged(nets)(x), np.mean([net(x) for net in nets], 0), atol=1e-4)


@pytest.mark.slow
@pytest.mark.threads
def test_a_fit_does_not_depend_on_the_number_of_cores(monkeypatch):
    found = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "cores", lambda count=count: count)
        fit = quietly(ss.NNE(hidden=(4,), steps=40, ensemble=3).fit, MODEL, 500)
        found.append(quietly(fit.infer, [0.2, 0.4]).draws["a"])
    assert np.array_equal(*found)


@pytest.mark.slow
@pytest.mark.threads
def test_an_error_in_one_job_ends_the_other(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    events = []

    def failing():
        while not events:
            time.sleep(0.01)
        raise KeyboardInterrupt

    def long():
        with pytest.raises(CancelledError):
            for _ in range(3000):
                events.append("step")
                threads.stop_if_abandoned()
                time.sleep(0.01)
        events.append("stopped")

    with pytest.raises(KeyboardInterrupt):
        threads.side_by_side([failing, long])
    assert events[-1] == "stopped"
