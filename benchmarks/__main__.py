"""Measure the manual's tables, and write each into its page as soon as it is done."""

import argparse
import sys

from benchmarks import ROOT, harness

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help="sections, or tables as section.table; by default all")
parser.add_argument("--trial", action="store_true", help="run at a tiny size, and write nothing")
parser.add_argument("--list", action="store_true", help="only show the tables and their minutes")
options = parser.parse_args()

tables, problems = harness.find("benchmarks.sections", options.names)
for problem in problems:
    print(problem, file=sys.stderr)
if options.list:
    for one in tables:
        print(f"{one.name:32} {one.minutes:4.1f}", "alone" if one.alone else "")
    print(f"About {harness.expected_minutes(tables):.0f} minutes on two cores.")
elif failed := harness.run(tables, ROOT / "docs" / "benchmarks", options.trial):
    sys.exit(f"Not measured: {' '.join(failed)}")
sys.exit(1 if problems else 0)
