"""The harness that measures the manual's tables, on a section of stand-ins, and the real pages."""

import os
import re
import sys

import pandas as pd
import pytest

from benchmarks import ROOT, harness, pages

SECTION = '''"""Stand-ins."""

import os

import pandas as pd

from benchmarks.tables import size, table


@table(minutes=3)
def broken():
    import a_peer_that_is_missing


@table(minutes=1)
def accuracy():
    return pd.DataFrame({"Count": [size(500, 2)], "Process": [os.getpid()]})


@table(minutes=2, alone=True)
def timing():
    """How long it takes."""
    return [pd.DataFrame({"Time": ["1 s"]})] * 2
'''
PAGE = """# Toy

<!-- broken -->
old figures
<!-- end -->

Prose.

<!-- accuracy -->
stale figures
<!-- end -->

More prose.
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "toys").mkdir()
    (tmp_path / "toys" / "toy.py").write_text(SECTION)
    (tmp_path / "toys" / "unreadable.py").write_text("raise RuntimeError('It has rotted.')")
    (tmp_path / "toy.md").write_text(PAGE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    yield tmp_path
    for name in ("toys", "toys.toy"):
        sys.modules.pop(name, None)


def names(tables):
    return [table.name for table in tables]


def test_tables_are_found_by_name_and_what_is_missing_is_said(folder):
    tables, (problem,) = harness.find("toys", [])
    assert names(tables) == ["toy.broken", "toy.timing", "toy.accuracy"] and "rotted" in problem
    tables, problems = harness.find("toys", ["toy.timing", "toy", "toy.speed", "other"])
    assert names(tables) == ["toy.timing", "toy.broken", "toy.accuracy"]
    assert "no table 'toy.speed'" in problems[0] and "no section 'other'" in problems[1]


def test_a_run_writes_each_table_and_keeps_the_one_that_fails(folder, capsys):
    assert harness.run(harness.find("toys", ["toy"])[0], folder) == ["toy.broken"]
    printed, page = capsys.readouterr().out, (folder / "toy.md").read_text()
    assert "No module named 'a_peer_that_is_missing'" in printed
    assert page.startswith(PAGE[: PAGE.index("stale")]) and "stale" not in page
    assert int(re.search(r"\| 500 \| (\d+) \|", page)[1]) != os.getpid()
    assert re.search(r"SECTIONS=toy.accuracy`: [\d.]+ minutes on .* version \d", page)
    assert "More prose.\n\n## Timing\n\nHow long it takes.\n\n<!-- timing -->" in page
    assert page.count("| 1 s |") == 2


@pytest.mark.slow
def test_a_trial_is_small_and_writes_nothing(folder, capsys):
    assert not harness.run(harness.find("toys", ["toy.accuracy"])[0], folder, trial=True)
    assert "| 2 |" in capsys.readouterr().out and (folder / "toy.md").read_text() == PAGE


def test_a_new_section_gets_a_page_and_a_second_table_replaces_the_first(folder):
    (table,), page = harness.find("toys", ["toy.timing"])[0], folder / "toy.md"
    page.unlink()
    for text in ("first", "second"):
        pages.write(table, text, folder)
    heads = "# Toy\n\nStand-ins.\n\n## Timing\n\nHow long it takes.\n\n"
    assert page.read_text() == heads + "<!-- timing -->\n\nsecond\n\n<!-- end -->\n"


def test_a_lost_end_costs_no_prose(folder):
    (folder / "toy.md").write_text(damaged := PAGE.replace("<!-- end -->", "", 1))
    with pytest.raises(ValueError, match="lacks its"):
        pages.write(harness.find("toys", ["toy.broken"])[0][0], "new", folder)
    assert (folder / "toy.md").read_text() == damaged


def test_a_missing_cell_is_empty_and_an_empty_table_is_refused():
    frame = pd.DataFrame([{"a": 1, "b": "x"}, {"a": 2}])
    assert pages.markdown(frame) == "| a | b |\n| --- | --- |\n| 1 | x |\n| 2 |  |"
    with pytest.raises(ValueError, match="no rows"):
        pages.markdown(frame[:0])


def test_every_table_of_the_manual_is_measured_and_all_take_under_90_minutes():
    tables, problems = harness.find("benchmarks.sections", [])
    places = set()
    for page in (ROOT / "docs" / "benchmarks").glob("*.md"):
        blocks = re.compile(r"<!-- (\w+) -->.*?<!-- end -->", re.S)
        text = page.read_text("utf-8")
        places |= {f"{page.stem}.{name}" for name in blocks.findall(text)}
        assert "| --- |" not in blocks.sub("", text), page.name
    assert not problems and places == set(names(tables))
    assert harness.expected_minutes(tables) < 90
