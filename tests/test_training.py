"""The training loop's length, and what it survives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbi_struct as ss
from sbi_struct.estimators.neural_msm import emulator
from sbi_struct.networks import training
from sbi_struct.networks.heads import fit_baseline, gaussian_loss
from sbi_struct.networks.mlp import MLP


def trained(loss, x, y, schedule):
    rng = np.random.default_rng(0)
    x, y = x.astype("f4"), y.astype("f4")
    given = MLP([x.shape[1], 32, 32, 2], rng), fit_baseline(x, y), (x, y), 0.1, schedule, rng
    return training.train(loss, *given, label="Training", progress=False)


@pytest.mark.slow
def test_only_a_net_that_still_gains_takes_twice_the_steps():
    x, e = np.split(np.random.default_rng(1).standard_normal((100_000, 3)), [2], 1)
    schedule = ss.NNE().schedule(len(x))
    easy = trained(gaussian_loss, x, np.tanh(x[:, :1]) + e, schedule)[1]
    assert easy["step"].max() <= schedule.steps
    assert easy["validation"].min() == pytest.approx(0.5, abs=0.025)  # of a standard normal
    hard = trained(gaussian_loss, x, np.sin(2 * x[:, :1]) * x[:, 1:] + 0.01 * e, schedule)[1]
    assert hard["step"].max() == 2 * schedule.steps


def test_the_users_steps_are_not_paced():
    schedule = ss.NNE(steps=900, batch_size=64).schedule(200_000)
    assert (schedule.steps, schedule.batch_size, schedule.paced) == (900, 64, False)


def test_an_infinite_slope_does_not_spoil_the_weights():
    def loss(net, baseline, x, y):  # the root is zero, and infinitely steep, at one simulation
        bias = net.output.bias[0]
        steep = jnp.sqrt((x[:, 0] != 9) + bias - jax.lax.stop_gradient(bias))
        return gaussian_loss(net, baseline, x, y) + 1e-6 * steep.mean()

    x, e = np.split(np.random.default_rng(1).standard_normal((2000, 2)), 2, 1)
    x[:5] = 9
    history = trained(loss, x, e, training.Schedule(200, 128, 1e-2))[1]
    assert np.isfinite(history["validation"]).all()


def test_the_emulator_is_validated_by_its_likelihood_alone():
    rng = np.random.default_rng(0)
    z, e = rng.standard_normal((2, 500, 2)).astype("f4")
    weights, baseline = emulator.initial_weights(2, (8,), 2, True, rng), fit_baseline(z, z + e)
    weights.net.output.kernel[...] *= 50  # so that its variances are far from even
    expected = -emulator.Emulator(weights, baseline)(z).log_density(z + e).mean()
    assert float(emulator.loss(weights, baseline, z, z + e)) == pytest.approx(
        float(expected), rel=1e-4
    )
