"""Each departure from a paper turned off in turn, on models with known answers and on its test."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from common import header, row, start

TESTS = Path(__file__).parents[1] / "tests"


def its_test(name, departure):
    """A failure other than an assertion is named, since it may come from a switch that is stale."""
    command = [sys.executable, "-m", "pytest", "-xvv", "--without", name, TESTS / departure.test]
    run = subprocess.run(command, capture_output=True, text=True)
    if cause := re.search(r"^FAILED .*? - ([\w.]+)", run.stdout, re.MULTILINE):
        return "fails" if cause[1].lower().startswith("assert") else f"fails: {cause[1]}"
    return "**did not run**" if run.returncode else "**passes**"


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
