"""Rows about the rest of a backup's life: sending it away, getting it back, checking, thinning."""

from collections.abc import Iterator

from inputs import (
    BACKUP_TOOLS,
    create_command,
    read_into_cache,
    rounds,
    store_commands,
    stored,
    tree,
)
from measure import Result, Sample, answering, sh, size_kib, timed

# What each tool runs, in a shell, on the repository REPO.
RESTORE = {
    "revfs": "revfs -R {repo} checkout latest restored/tree",
    "restic": "restic -q -r {repo} restore latest --target restored",
    "rustic": "rustic --no-progress -r {repo} restore latest restored",
    "borg": "cd restored; borg extract ../{repo}::$(borg list --last 1 --short ../{repo})",
}
VERIFY = {
    "revfs": "revfs -R {repo} verify",
    "restic": "restic -q -r {repo} check --read-data",
    "rustic": "rustic --no-progress -r {repo} check --read-data",
    "borg": "borg check --verify-data {repo}",
}
THIN = {
    "revfs": "revfs -R {repo} forget --keep-last 1; revfs -R {repo} compact",
    "restic": "restic -q -r {repo} forget --keep-last 1 --prune --max-unused 0",
    "rustic": "rustic --no-progress -r {repo} forget --keep-last 1 --prune --max-unused 0"
    " --max-repack unlimited --instant-delete",
    "borg": "borg prune --keep-last 1 {repo}; borg compact --threshold 0 {repo}",
}
# For revfs this is `snapshot --from` and then `sync`, which leaves a local copy too.
ENCRYPTED = "REVFS_PASSWORD=bench revfs -R sent.revfs sync sent"

Sides = dict[str, list[Sample]]


def timed_script(script: str) -> Sample:
    return timed(["bash", "-euo", "pipefail", "-c", script])


def new_sides() -> Sides:
    return {tool: [] for tool in BACKUP_TOOLS}


def encrypted_backup() -> Iterator[Result]:
    data = tree()
    read_into_cache(data)
    times = new_sides()
    sizes = new_sides()
    for _ in rounds():
        for tool in BACKUP_TOOLS:
            repo = "sent.revfs" if tool == "revfs" else "sent"
            create = create_command(tool, repo).replace("-e none", "-e repokey-blake2")
            sh(f"rm -rf sent sent.revfs .config/borg; {create}; sync")
            commands = store_commands(tool, repo, data) + [ENCRYPTED] * (tool == "revfs")
            times[tool].append(answering(timed_script("; ".join(commands)), None))
            sizes[tool].append(Sample(size_kib("sent")))
            sh("! grep -rqa ww_mutex_lock_slow sent")
    sh("rm -rf sent sent.revfs")
    yield Result("encrypted", "First backup to an encrypted folder", "ms", times, "rustic", None)
    yield Result("encrypted", "Size of that folder", "KiB", sizes, "rustic", None)


def whole_checkout() -> Iterator[Result]:
    sides = new_sides()
    listing = "find . -type f -printf '%p %s\\n' | sort | cksum; cat fs/*.c | cksum"
    for _ in rounds():
        for tool in BACKUP_TOOLS:
            repo = stored(tool, tree())
            read_into_cache(repo)
            sh("rm -rf restored; mkdir restored; sync")
            sample = timed_script(RESTORE[tool].format(repo=repo))
            sides[tool].append(answering(sample, sh(listing, cwd="restored/tree")))
    sh("rm -rf restored")
    yield Result("checkout", "`checkout` of the tree", "ms", sides, "rustic", None)


def verification() -> Iterator[Result]:
    sides = new_sides()
    for _ in rounds():
        for tool in BACKUP_TOOLS:
            repo = stored(tool, tree())
            read_into_cache(repo)
            sides[tool].append(answering(timed_script(VERIFY[tool].format(repo=repo)), None))
    yield Result("verify", "`verify`, reading all data", "ms", sides, "rustic", None)


def compaction() -> Iterator[Result]:
    """A second backup lacks the headers, which lie all over the tree. The first is then dropped."""
    data = tree()
    for tool in BACKUP_TOOLS:
        sh(f"rm -rf two-{tool}; cp -a {stored(tool, data)} two-{tool}")
        exclude = "--glob '!*.h'" if tool == "rustic" else "--exclude '*.h'"
        sh(f"{store_commands(tool, f'two-{tool}', data)[0]} {exclude}")
    times = new_sides()
    sizes = new_sides()
    for _ in rounds():
        for tool in BACKUP_TOOLS:
            sh(f"rm -rf thinned .config/borg .cache/borg; cp -a two-{tool} thinned")
            # This builds the cache that borg would have by now.
            sh("borg info thinned; sync" if tool == "borg" else "sync")
            times[tool].append(answering(timed_script(THIN[tool].format(repo="thinned")), None))
            sizes[tool].append(Sample(size_kib("thinned")))
            assert size_kib("thinned") < size_kib(stored(tool, data)), tool
    sh("rm -rf thinned two-* .config/borg .cache/borg")
    yield Result("compact", "`forget` and `compact` of the headers", "ms", times, "rustic", None)
    yield Result("compact", "Size afterwards", "KiB", sizes, "rustic", None)
