"""Rows about remotes, with a folder as the remote."""

import json

from inputs import create_command, newest_checksum, read_into_cache, rounds, stored, tree
from measure import Result, Sample, answering, revfs_mount, sh, size_kib, timed


def remotes():
    data, times = tree(), {"revfs": [], "restic": []}
    theirs = stored("restic", data)
    read_into_cache(f"{stored('revfs', data)} {theirs}")
    for _ in rounds():
        sh(f"rm -rf remote copied synced; cp -a {stored('revfs', data)} synced")
        sh(f"{create_command('restic', 'copied')}; sync")
        times["revfs"].append(answering(timed("revfs -R synced sync remote"), None))
        times["restic"].append(answering(timed(f"restic -q -r copied copy --from-repo {theirs}"), None))
    yield Result("sync", "First sync of the tree", "ms", times, "restic", 1)

    remote = size_kib("remote")
    cloned = json.loads(sh("rm -rf lazy; revfs clone --lazy --json remote lazy"))
    with revfs_mount("lazy"):
        assert sh("cksum < mnt/latest/fs/namei.c") == newest_checksum("restic", "copied", data, "fs/namei.c")
        fetched = json.loads(sh("revfs -R mnt stats --json"))["fetched_bytes"]
    sizes = {"revfs": [Sample((cloned["bytes_received"] + fetched) / 1024)], "remote": [Sample(remote)]}
    yield Result("sync", "Lazy clone, mount and `cat` transfer", "KiB", sizes, "remote", 0.02)

    sent = []
    with revfs_mount("synced"):
        for turn in rounds():
            sh(f"echo '/* {turn} */' >> mnt/work/fs/ext4/file.c; revfs -R mnt snapshot")
            sent.append(Sample(json.loads(sh("revfs -R mnt sync --json remote"))["bytes_sent"] / 1024))
    sh("rm -rf remote copied synced lazy")
    yield Result("sync", "Sync after one edit sends", "KiB", {"revfs": sent, "limit": [Sample(64)]}, "limit", 1)
