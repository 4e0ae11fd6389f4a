"""Every departure from a paper has a switch, and a test that fails without it."""

import ast
import pkgutil
from pathlib import Path

import departures


def test_each_departure_has_a_switch_and_a_test():
    assert len(departures.by_name()) == sum(len(one.DEPARTURES) for one in departures.families())
    for name, departure in departures.by_name().items():
        file, test = departure.test.split("[")[0].split("::")
        defined = ast.parse(Path(__file__).with_name(file).read_text("utf-8")).body
        assert test in {getattr(node, "name", None) for node in defined}, name
        for target, value in departure.off.items():
            assert pkgutil.resolve_name(f"sbi_struct.{target}") is not value, name
