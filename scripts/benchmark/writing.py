"""Rows about working in `work/`, beside ext4 and fuse-overlayfs."""

import contextlib
import os

from inputs import Options, buildable, large, large_mib, overlay_mount, read_into_cache, rounds, tarball
from measure import Result, answering, revfs_mount, sh, timed


@contextlib.contextmanager
def empty_directory(side):
    """Yields an empty directory of that side, and its daemon's process id."""
    sh("rm -rf plain written.revfs; mkdir plain; sync")
    if side == "ext4":
        yield "plain", None
    else:
        options = "--fast" if side == "fast" else ""
        with overlay_mount() if side == "fuse-overlayfs" else revfs_mount("written.revfs", options) as daemon:
            top = "mnt/work" if side == "revfs" else "mnt"
            yield top, daemon
            sh(f"find {top} -mindepth 1 -delete")


def compare(row, work, commands, check, prepare="true"):
    sides = {"revfs": [], "fast": [], "fuse-overlayfs": [], "ext4": []}
    for _ in rounds():
        for side, samples in sides.items():
            with empty_directory(side) as (top, daemon):
                sh(f"{prepare}; sync", cwd=top)
                samples.append(answering(timed(*commands, cwd=top), sh(check, cwd=top), daemon))
    return Result(row, work, "ms", sides, "fuse-overlayfs", 1)


def untar():
    """Row 9."""
    read_into_cache(tarball())
    check = "find . -type f -printf '%p %s %m %T@\\n' | sort | cksum; cat fs/*.c | cksum"
    yield compare("9", "Untar `fs net include kernel`", [f"tar xf {os.path.abspath(tarball())}"], check)


def large_write():
    """Row 10."""
    read_into_cache(large())
    command = f"dd if={os.path.abspath(large())}/file of=file bs=1M"
    yield compare("10", f"Write {large_mib()} MiB in 1 MiB blocks", [command], "cksum < file")


def build():
    """Configures a tiny kernel and compiles part of it, from and into the directory under test."""
    part = "init" if Options.quick else "mm"
    make = f"make -s -j{os.cpu_count()} ARCH=x86"
    commands = [f"{make} tinyconfig", f"{make} {part}/"]
    # version.o holds the time of the build.
    check = f"cksum .config $(ls {part}/*.o | grep -v version)"
    usual = compare("build", f"Configure Linux and compile its `{part}/`", commands, check, f"tar xf {os.path.abspath(buildable())}")
    fast = {"revfs": usual.sides.pop("fast"), "ext4": usual.sides["ext4"]}
    yield usual
    yield Result("build", f"`--fast`: {usual.work}", "ms", fast, "ext4", 1.1)


def sqlite():
    """Each insert is a transaction of its own, synced in full."""
    for mode in "delete", "wal":
        with open("transactions.sql", "w") as script:
            print(f"pragma journal_mode={mode}; pragma synchronous=full; create table t(n, s);", file=script)
            for n in range(200 if Options.quick else 2000):
                print(f"insert into t values({n}, printf('%0500d', {n}));", file=script)
        command = ["sqlite3", "db", f".read {os.path.abspath('transactions.sql')}"]
        check = "sqlite3 db 'pragma integrity_check; select count(*), sum(n) from t'"
        yield compare("sqlite", f"SQLite transactions, {mode} journal", [command], check)
