"""Run the named estimators and solvers, exporting for CUDA each program that they compile."""

import json
import re
import sys
from functools import wraps

import jax

plain_jit, programs = jax.jit, {}


def exporting_jit(*args, **options):
    compiled = plain_jit(*args, **options)
    if not sys._getframe(1).f_globals["__name__"].startswith("sbi_struct"):
        return compiled
    done = []

    @wraps(args[0])
    def call(*arguments):
        if not done and not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
            done.append(True)
            programs.setdefault(subject, []).append(for_cuda(compiled, arguments))
        return compiled(*arguments)

    return call


def for_cuda(compiled, arguments):
    try:
        return jax.export.export(compiled, platforms=["cuda"])(*arguments).mlir_module()
    except NotImplementedError as error:
        if "host_callbacks" not in str(error):
            raise
        return ""  # it reports to Python, which only a running device can do


def findings(texts):
    lines = "\n".join(texts).splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line and "f32>" in line]
    calls = set(re.findall(r"custom_call @(\w+)", "\n".join(lines)))
    return {
        "programs": sum(map(bool, texts)),
        "products": len(products),
        "rounded": sum("[HIGHEST, HIGHEST]" not in line for line in products),
        "cpu_calls": sorted(call for call in calls if re.match("lapack|blas|ducc|cpu", call)),
    }


if __name__ == "__main__":
    jax.jit, subject = exporting_jit, "import"
    import small_fits

    programs.clear()
    for subject in sys.argv[1:]:
        assert small_fits.small_fit(subject, small_fits.new_subject(subject), 0)
    print(json.dumps({name: findings(texts) for name, texts in programs.items()}))
