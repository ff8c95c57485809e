"""Measure the figures of docs/performance.md, and hold each against its limit."""

import argparse
import os
import platform
from collections.abc import Iterable

import numpy as np
from cases import GROUPS
from race import Row


def print_line(cells: Iterable[str]) -> None:
    print("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--rounds", type=int, help="by default 3, or more for a quick case")
    arguments = parser.parse_args()
    if not set(arguments.groups) <= set(GROUPS):
        parser.error(f"the groups are {', '.join(GROUPS)}")
    if arguments.rounds is not None and arguments.rounds < 1:
        parser.error("--rounds must be at least 1")

    print(
        f"{platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, numpy {np.__version__}\n"
    )
    print_line(Row._fields)
    print_line("---" for _ in Row._fields)
    for name in arguments.groups or GROUPS:
        for race in GROUPS[name]():
            print_line(race.run(arguments.rounds))


if __name__ == "__main__":
    main()
