"""Rows about taking snapshots, and the space that they take."""

import os

from inputs import BACKUP_TOOLS, create_command, large, large_mib, newest_checksum, read_into_cache, rounds
from inputs import store_commands, stored, tree
from measure import Result, Sample, answering, revfs_mount, sh, size_kib, timed


def one_edit():
    """Rows 1 and 4: each round appends a line to one file, and every side stores that."""
    data, sides = tree(), {"git": [], "revfs": [], "restic": [], "rustic": [], "borg": []}
    in_mount = []
    repos = {tool: f"edited-{tool}" for tool in sides}
    for tool, repo in [*repos.items(), ("revfs", "edited-mount")]:
        sh(f"rm -rf {repo}; cp -a {stored(tool, data)} {repo}")
    sh(f"cp -p {data}/Makefile Makefile.kept; cat {data}/Makefile > Makefile.edited")
    # An unmeasured snapshot brings each tool's cache of file times up to date.
    for tool in repos:
        timed(*store_commands(tool, repos[tool], data), succeeds=(0, 1))
    try:
        with revfs_mount("edited-mount") as daemon:
            for turn in rounds():
                sh(f"echo '# {turn}' | tee -a {data}/Makefile >> mnt/work/Makefile; sync -f .")
                in_mount.append(answering(timed("revfs -R mnt snapshot"), None, daemon))
                expected = sh(f"cksum < {data}/Makefile")
                assert sh("cksum < mnt/latest/Makefile") == expected
                for tool, repo in repos.items():
                    sides[tool].append(answering(timed(*store_commands(tool, repo, data)), None))
                    assert newest_checksum(tool, repo, data, "Makefile") == expected, tool
    finally:
        sh(f"cp -p Makefile.kept {data}/Makefile; rm -rf edited-*")
        # borg remembers the edited copy, and would take the original for a replay of old data.
        sh("rm -rf .config/borg .cache/borg")
    yield Result("1", "Snapshot after one edit", "ms", sides | {"revfs": in_mount}, "git", 1 / 30)
    yield Result("4", "`snapshot --from` after one edit", "ms", sides, "git", 1)


def patch_large_file(path, turn, mib):
    """Writes 4 KiB that no earlier round has, at a place that depends on the round."""
    with open(path, "r+b") as file:
        file.seek((mib << 20) * (2 * turn + 1) // 23 % ((mib - 1) << 20))
        file.write(f"{turn:4}".encode() * 1024)


def small_edit_of_large_file():
    """Row 2. The growth is that of the whole repository directory."""
    times, growth = {"revfs": [], "restic": []}, {"revfs": [], "restic": [], "limit": [Sample(256)]}
    sh(f"rm -rf patched*; cp -a {large()} patched; {create_command('restic', 'patched-restic')}")
    sh(f"{store_commands('restic', 'patched-restic', 'patched')[0]}; cp -a {stored('revfs', large())} patched-revfs")
    with revfs_mount("patched-revfs") as daemon:
        for turn in rounds():
            for tool, file, command in [
                ("revfs", "mnt/work/file", "revfs -R mnt snapshot"),
                ("restic", "patched/file", store_commands("restic", "patched-restic", "patched")[0]),
            ]:
                before = size_kib(f"patched-{tool}")
                patch_large_file(file, turn, large_mib())
                os.sync()
                times[tool].append(answering(timed(command), None, daemon if tool == "revfs" else None))
                growth[tool].append(Sample(size_kib(f"patched-{tool}") - before))
        assert sh("cksum < mnt/latest/file") == newest_checksum("restic", "patched-restic", "patched", "file")
    sh("rm -rf patched*")
    yield Result("2", "Snapshot after 4 KiB edit in a large file", "ms", times, "restic", 1 / 100)
    yield Result("2", "Space that this adds", "KiB", growth, "limit", 1)


def first_snapshot():
    """Rows 3 and 12."""
    data, times, sizes = tree(), {}, {}
    read_into_cache(data)
    for _ in rounds():
        for tool in *BACKUP_TOOLS, "git":
            repo = f"stored-{tool}-{data}"
            sh(f"rm -rf {repo} {repo}.done; {create_command(tool, repo)}; sync")
            sample = timed(*store_commands(tool, repo, data))
            times.setdefault(tool, []).append(answering(sample, newest_checksum(tool, repo, data, "fs/namei.c")))
            sizes.setdefault(tool, []).append(Sample(size_kib(repo)))
            sh(f"touch {repo}.done")
    yield Result("3", "First `snapshot --from`", "ms", times, "restic", 1 / 2)
    yield Result("12", "Stored size of the tree", "KiB", sizes, "restic", 1)
