"""sbi's sequential NPE at its defaults, on our compiled simulator."""

import contextlib
import tempfile

import jax
import numpy as np
import torch
from jax.flatten_util import ravel_pytree
from sbi.inference import NPE

import sbi_struct as ss


def draws(model: ss.Model, y: np.ndarray, rounds: int, each: int, epochs: int) -> np.ndarray:
    """Posterior draws as [draw, parameter]. It works in standard-normal coordinates, as we do."""
    zeros, split = ravel_pytree([np.zeros(prior.shape()) for prior in model.prior.values()])

    def parameters(z):
        ranks = split(jax.scipy.special.ndtr(z.clip(-8, 8).astype(float)))
        return {k: one.icdf(u) for (k, one), u in zip(model.prior.items(), ranks, strict=True)}

    def statistics(data):
        return ravel_pytree(model.summarize(data))[0].astype("float32")

    simulate = jax.jit(jax.vmap(lambda key, z: statistics(model.simulate(key, parameters(z)))))
    torch.manual_seed(0)
    proposal = torch.distributions.MultivariateNormal(
        torch.zeros(len(zeros)), torch.eye(len(zeros))
    )
    observed = torch.tensor(np.array(statistics(y)))
    with tempfile.TemporaryDirectory() as logs, contextlib.chdir(logs):
        method = NPE(proposal, show_progress_bars=False)
        for number in range(rounds):
            z, keys = proposal.sample((each,)), jax.random.split(jax.random.key(number), each)
            x = torch.tensor(np.array(simulate(keys, z.numpy())))
            net = method.append_simulations(z, x, proposal=proposal).train(max_num_epochs=epochs)
            proposal = method.build_posterior(net).set_default_x(observed)
        z = proposal.sample((4000,)).numpy()
    return np.asarray(jax.vmap(lambda z: ravel_pytree(list(parameters(z).values()))[0])(z))
