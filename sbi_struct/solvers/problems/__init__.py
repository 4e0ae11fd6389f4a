"""How a dynamic model is stated, and how expectations over its shocks are taken."""
