"""An estimator of your own, rejection ABC, with the checks, reports and files of the others."""

from dataclasses import dataclass

import jax
import numpy as np
import numpyro.distributions as dist

import sbi_struct as ss


@dataclass(frozen=True)
class RejectionABC(ss.Estimator):
    """Keep the parameters of the simulations whose statistics are nearest the data's."""

    accepted: int = 200

    def train(self, model, simulations, rng):
        statistics = simulations.statistics
        scale = (statistics - statistics.median()).abs().mean()
        return {"theta": simulations.parameters, "scaled": statistics / scale, "scale": scale}

    def estimate(self, model, trained, observed, rng):
        gaps = trained["scaled"].to_numpy() - (observed / trained["scale"]).to_numpy()
        nearest = np.argsort((gaps**2).sum(axis=1))[: self.accepted]
        return trained["theta"].iloc[nearest]


model = ss.Model(
    prior={"mu": dist.Uniform(-2, 2), "sigma": dist.Uniform(0.2, 3)},
    simulate=lambda key, p: p["mu"] + p["sigma"] * jax.random.normal(key, (100,)),
    summarize=lambda y: {"mean": y.mean(), "sd": y.std()},
)

if __name__ == "__main__":
    truth = {"mu": 0.5, "sigma": 1.2}
    data = model.simulate(jax.random.key(0), truth)
    RejectionABC().fit(model).save("abc.zip")
    fit = ss.load("abc.zip", model, estimator=RejectionABC)
    result, study, ranks = fit.infer(data), ss.coverage(fit, truth), ss.calibration(fit)
    print(result, study, ranks, sep="\n\n")
    ss.report([result, study, ranks], "abc.html")
