"""Rows about getting a copy of a tree: over an old one, and as a fork."""

import os
from collections.abc import Iterator

from inputs import Options, rounds, stored, tree
from measure import Result, Sample, answering, revfs_mount, sh, timed


def checkout_over_a_copy() -> Iterator[Result]:
    """Each side has made its copy itself. One file of that is then edited."""
    data = tree()
    commands = {
        "revfs": f"revfs -R {stored('revfs', data)} checkout latest copy-revfs --overwrite",
        "rsync": f"rsync -a {data}/ copy-rsync",
    }
    sides: dict[str, list[Sample]] = {side: [] for side in commands}
    sh(f"rm -rf copy-*; {'; '.join(commands.values())}")
    for turn in rounds():
        for side, command in commands.items():
            sh(f"echo '# {turn}' >> copy-{side}/Makefile; sync")
            sides[side].append(answering(timed(command), sh(f"cksum < copy-{side}/Makefile")))
    sh("diff -r --no-dereference copy-revfs copy-rsync; rm -rf copy-*")
    yield Result("checkout", "`checkout --overwrite` after one edit", "ms", sides, "rsync", 1)
