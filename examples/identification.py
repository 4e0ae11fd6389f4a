"""Brock-Mirman: two moments of consumption growth leave a ridge in beta, and four remove it."""

from dataclasses import replace

import jax

import sbi_struct as ss
import simulators


def results():
    four = simulators.brock_mirman()
    kept = ("growth_sd", "growth_acf")
    two = replace(four, summarize=lambda d: {name: four.summarize(d)[name] for name in kept})
    data = jax.jit(four.simulate)(jax.random.key(0), {"beta": 0.96, "rho": 0.9})
    return {"Two moments": ss.SMM().fit(two).infer(data), "Four": ss.SMM().fit(four).infer(data)}


if __name__ == "__main__":
    for title, result in results().items():
        surface = ss.criterion_surface(result, "rho", "beta", points=8)
        surface = surface.rename(index="{:.3f}".format, columns="{:.3f}".format).round(1)
        print(title, ss.identification(result), surface.to_string(), sep="\n\n", end="\n\n")
