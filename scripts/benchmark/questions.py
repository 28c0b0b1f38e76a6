"""Rows about asking who changed what."""

import json
from collections.abc import Iterator

from histories import history, imported
from inputs import short_rounds
from measure import Result, Sample, sh, timed

COMPARED_FILES = 50
VERSIONS = 300


def count_versions(source: str) -> dict[str, int]:
    """For each text file of the head."""
    counts = dict.fromkeys(sh(f"git -C {source} grep -Il '' HEAD | cut -d: -f2-").splitlines(), 0)
    for path in sh(f"git -C {source} log --format= --name-only HEAD").splitlines():
        if path in counts:
            counts[path] += 1
    return counts


def differing_share(source: str, repo: str, paths: list[str]) -> float:
    """The percentage of the lines for which revfs and Git name different commits."""
    pairs: list[tuple[str, str]] = []
    for path in paths:
        ours = sh(f"revfs -R {repo} blame --json -- '{path}'").split("\n")
        theirs = sh(f"git -C {source} blame --root -ls HEAD -- '{path}' | cut -c-40").split()
        pairs += zip((json.loads(line)["git_id"] for line in ours), theirs, strict=True)
    return 100 * sum(ours != theirs for ours, theirs in pairs) / len(pairs)


def blame() -> Iterator[Result]:
    source = history("long_history")
    repo = imported("long_history")
    counts = count_versions(source)
    busiest = sorted(counts, key=counts.__getitem__)[-COMPARED_FILES:]
    shares = {"revfs": [Sample(differing_share(source, repo, busiest))], "limit": [Sample(1)]}
    work = f"`blame`: lines that differ from Git's, in the {len(busiest)} busiest files"
    yield Result("blame", work, "%", shares, "limit", 1)

    path = min(counts, key=lambda path: abs(counts[path] - VERSIONS))
    commands = {
        "revfs": ["revfs", "-R", repo, "blame", "--", path],
        "git": ["git", "-C", source, "blame", "HEAD", "--", path],
    }
    sides: dict[str, list[Sample]] = {side: [] for side in commands}
    for _ in short_rounds():
        for side, command in commands.items():
            sample = timed(command)
            sides[side].append(Sample(sample.value, sample.peak_mib))
    yield Result("blame", f"`blame` of a file with {counts[path]} versions", "ms", sides, "git", 1)
