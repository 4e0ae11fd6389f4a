"""Wei and Jiang's (2024) experiment: how many more consumers would buy if search were free?"""

import warnings

import jax
import numpy as np

import sbi_struct as ss
import simulators

TRUTH = {"beta": np.array([0.1, 0, 0.2, -0.2, 0.2, -0.2]), "eta": 3, "delta0": -4, "delta1": 0.1}


def corner(statistics):
    """The paper's rule: nobody or everybody buys, nobody pays to search, or all search all."""
    s = statistics
    return s["buy_rate"].isin([0, 1]) | (s["paid_search_rate"] == 0) | (s["option_mean[0]"] == 1)


def free_search(model, markets=8):
    """The rise in the buy rate, on the same shocks with and without costs."""

    def rise(key, params):
        def buy_rate(params):
            data = jax.vmap(model.simulate, (0, None))(jax.random.split(key, markets), params)
            return data["bought"].any(-1).mean()

        return {"buy_rate_rise": buy_rate(params | {"delta0": -np.inf}) - buy_rate(params)}

    return rise


def main():
    # With lists of equal length, five of the paper's 46 moments repeat others or never vary.
    warnings.filterwarnings("ignore", "Statistic .* is (redundant|constant)", ss.InferenceWarning)
    model = simulators.consumer_search()
    data = model.simulate(jax.random.key(0), TRUTH)
    result = ss.NNE(drop=corner).fit(model, simulations=10_000).infer(data)
    print(result.summary().round(3), end="\n\n")
    print(ss.counterfactual(result, free_search(model)).summary().round(3), end="\n\n")
    truth = free_search(model, markets=200)(jax.random.key(1), TRUTH)["buy_rate_rise"]
    print(f"At the true parameters the rise is {truth:.3f}. The paper has 0.141.")


if __name__ == "__main__":
    main()
