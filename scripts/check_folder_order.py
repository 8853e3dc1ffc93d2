#!/usr/bin/env python3
"""Checks that each folder of the source includes only from itself and from the folders before it."""

import argparse
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

ORDER = ("base", "net", "store", "risk", "cluster", "table", "layer", "fs", "node", "front", "cli")
INCLUDE = re.compile(r'\s*#\s*include\s*["<]([^">]+)[">]')


def included_folder(root: Path, source: Path, name: str) -> str:
    """The first part of the header's path. Like the compiler, it looks beside the source first."""
    beside = source.parent / name
    header = beside if beside.exists() else root / name
    return Path(os.path.relpath(header, root)).parts[0]


def violations(root: Path, source: Path) -> Iterator[str]:
    folder = source.relative_to(root).parts[0]
    if folder not in ORDER:
        yield f"{source}: not in a known folder; give it a place in ORDER in {Path(__file__).name}"
        return
    later = ORDER[ORDER.index(folder) + 1:]
    for number, line in enumerate(source.read_text(errors="replace").splitlines(), start=1):
        match = INCLUDE.match(line)
        if match and (included := included_folder(root, source, match[1])) in later:
            yield f"{source}:{number}: {folder}/ may not include from {included}/; take a hook instead"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="the src folder")
    root: Path = parser.parse_args().root
    sources = sorted(root.rglob("*.[ch]"))
    if not sources:
        parser.error(f"there are no C files in {root}")
    found = [violation for source in sources for violation in violations(root, source)]
    for violation in found:
        print(violation, file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
