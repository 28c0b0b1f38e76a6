"""Rows about getting a copy of a tree: over an old one, and as a fork."""

from collections.abc import Iterator

from inputs import large_mib, rounds, stored, tree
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


def fill_project(point: str, share: int) -> None:
    """One file in `share` of the tree, committed, and that share of the ignored files."""
    names = f"find . ! -type d | sort | awk 'NR % {share} == 0'"
    sh(f"""(cd {tree()}; {names} | tar c -T -) | tar x -C {point}
        echo /built > {point}/.revfsignore; mkdir {point}/built
        head -c {large_mib() // share}M /dev/urandom | split -b 1M -a 3 - {point}/built/
        revfs -R {point} snapshot; sync""")


def timed_fork(point: str, turn: int) -> Sample:
    """The project has a new edit and a new ignored file, which the fork must have too."""
    sh(f"echo {turn} > {point}/pending; echo {turn} > {point}/built/new")
    sample = timed(f"revfs -R {point} fork fork{turn} forked")
    try:
        return answering(sample, sh("cd forked; cat pending built/new built/aaa | wc -c"))
    finally:
        sh("revfs unmount forked")


def forks() -> Iterator[Result]:
    sh("rm -rf whole.revfs tenth.revfs plain plain-copy")
    with (
        revfs_mount("whole.revfs", "--root work", "whole"),
        revfs_mount("tenth.revfs", "--root work", "tenth"),
    ):
        fill_project("whole", 1)
        fill_project("tenth", 10)
        sh("cp -a whole plain")
        first = timed_fork("whole", 0)
        timed_fork("tenth", 0)
        whole, tenth, copied = [], [], []
        for turn in rounds():
            whole.append(timed_fork("whole", turn + 1))
            tenth.append(timed_fork("tenth", turn + 1))
            copied.append(Sample(timed("cp -a plain plain-copy").value))
            sh("rm -r plain-copy; sync")
    sh("rm -r whole.revfs tenth.revfs plain")
    work = f"`fork` with {large_mib():,} MiB of ignored files, forked before"
    sides = {"revfs": whole, "cp": copied, "the first fork": [first]}
    yield Result("fork", work, "ms", sides, "cp", 1 / 20)
    yield Result("fork", work, "ms", {"revfs": whole, "a tenth": tenth}, "a tenth", 2)
