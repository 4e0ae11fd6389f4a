"""Each departure from a paper turned off in turn, on models with known answers and on its test."""

import argparse
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from common import header, row, start

TESTS = Path(__file__).parents[1] / "tests"


def its_test(name, departure):
    command = [sys.executable, "-m", "pytest", "-qx", "--without", name, TESTS / departure.test]
    code = subprocess.run(command, capture_output=True).returncode
    return {0: "**passes**", 1: "fails"}.get(code, "**did not run**")


def trials(family, method, departure=None):
    with pytest.MonkeyPatch.context() as patch:
        if departure:
            departure.turn_off(patch)
        errors = family.trials(method)
    jax.clear_caches()
    return errors


def main():
    sys.path.insert(0, str(TESTS))  # or this script would import itself
    import departures

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="methods or departures; by default all")
    parser.add_argument("--only", choices=("trials", "tests"))
    options = parser.parse_args()
    start()
    for family in departures.families():
        chosen = {
            name: one
            for name, one in family.DEPARTURES.items()
            if not options.names or {name, one.method} & set(options.names)
        }
        for method in dict.fromkeys(one.method for one in chosen.values()):
            usual = {} if options.only == "tests" else trials(family, method)
            header(f"{method} without", *usual, "Its test")
            row("nothing", *usual.values(), "")
            for name, one in chosen.items():
                if one.method == method:
                    errors = usual and trials(family, method, one)
                    cells = ("same" if errors[k] == usual[k] else errors[k] for k in usual)
                    row(
                        f"`{name}`", *cells, "" if options.only == "trials" else its_test(name, one)
                    )


if __name__ == "__main__":
    main()
