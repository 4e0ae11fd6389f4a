"""Networks, their input scaling, and the optimizers that train them."""
