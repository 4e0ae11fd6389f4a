"""dcegm's example of Iskhakov et al. (2017), which is the model in tests/workhorses.py."""

import dcegm
import jax.numpy as jnp
import numpy as np
from dcegm import toy_models


def choices(workers: dict[str, np.ndarray], points: int) -> tuple[np.ndarray, np.ndarray]:
    """Each worker's chance of working on, and consumption as [worker, retire or work]."""
    name = "dcegm_paper_retirement_with_shocks"
    params, specs, config = toy_models.load_example_params_model_specs_and_config(name)
    config["continuous_states"]["assets_end_of_period"] = 400 * jnp.linspace(0, 1, points) ** 2
    config["n_quad_points"] = 15
    functions = toy_models.load_example_model_functions("dcegm_paper")
    solved = dcegm.setup_model(model_config=config, model_specs=specs, **functions).solve(params)
    period = (workers["age"] - 20).astype(int)
    states = {"period": period, "assets_begin_of_period": workers["wealth"]}
    states["lagged_choice"] = np.zeros_like(period)
    working = solved.choice_probabilities_for_states(dict(states))[:, 0]  # their choice 0 is work
    return working, solved.choice_policies_for_states(dict(states))[:, ::-1]
