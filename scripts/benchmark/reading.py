"""Rows about reading revisions through a mount."""

import collections

from inputs import large, read_into_cache, rounds, squashfs, stored, tree, tree_copy
from measure import Result, Sample, answering, memory_mib, mounted, revfs_mount, sh, timed

FIND = "find . -type f -size +500k"
GREP = "grep -rl ww_mutex_lock_slow ."


def mount_of(side, data):
    """The command that mounts a side's copy of `data`, and where the data then is."""
    if side == "squashfuse_ll":
        return f"squashfuse_ll -f {squashfs()}", "mnt"
    repo = stored(side.split()[0], data)
    read_into_cache(repo)
    return {
        "revfs": (f"revfs mount --foreground {repo}", "mnt/revs/1"),
        "revfs --read-only": (f"revfs mount --foreground --read-only {repo}", "mnt/revs/1"),
        "restic": (f"restic -q -r {repo} mount", f"mnt/snapshots/latest/{data}"),
        "borg": (f"borg mount -f {repo}", f"mnt/*/{data}"),
    }[side]


def walks():
    """Rows 5, 6 and 7, and the daemon's memory over the first two."""
    data = tree()
    runs = collections.defaultdict(lambda: collections.defaultdict(list))
    for _ in rounds():
        for side in "revfs --read-only", "revfs", "squashfuse_ll", "restic", "borg":
            command, pattern = mount_of(side, data)
            with mounted(command) as daemon:
                def run(step, command):
                    sample = timed(command, cwd=top)
                    runs[step][side].append(answering(sample, sample.answer, daemon))

                top = sh(f"echo {pattern}")
                run("cold find", FIND)
                run("cold grep", GREP)
                runs["memory"][side].append(Sample(memory_mib(daemon)))
                if side not in ("restic", "borg"):
                    timed(FIND, cwd=top)
                    # ext4 takes turns with the side that is held to it, under the same conditions.
                    if is_against_ext4 := side == "revfs --read-only":
                        timed(FIND, GREP, cwd=data)
                    for _ in range(3 if is_against_ext4 else 1):
                        for step, command in ("warm find", FIND), ("warm grep", GREP):
                            run(step, command)
                            if is_against_ext4:
                                runs[step]["ext4"].append(timed(command, cwd=data))

    def result(row, step, is_read_only, peer, limit):
        sides = dict(runs[step])
        read_only = sides.pop("revfs --read-only")
        sides["revfs"] = read_only if is_read_only else sides["revfs"]
        temperature, tool = step.split()
        work = f"{temperature.capitalize()} `{tool}`, {'read-only' if is_read_only else 'writable'} mount"
        return Result(row, work, "ms", sides, peer, limit)

    yield result("5", "cold find", False, "squashfuse_ll", 1 / 2)
    yield result("6", "cold grep", True, "squashfuse_ll", 1 / 1.25)
    yield result("6", "cold grep", False, "restic", 1 / 4)
    yield result("7", "warm find", True, "ext4", 1.3)
    yield result("7", "warm grep", True, "ext4", 1.3)
    yield result("7", "warm find", False, "ext4", 1.3)
    yield result("7", "warm grep", False, "squashfuse_ll", 1.2)
    memory = {side: samples for side, samples in runs["memory"].items() if side != "revfs --read-only"}
    yield Result("memory", "Daemon's peak over rows 5 and 6", "MiB", memory | {"limit": [Sample(200)]}, "limit", 1)


def neighbours():
    """Row 8. Both sides are called `1` and `2`, so that `diff` says the same of them."""
    sides = {"revfs": [], "ext4": []}
    sh(f"rm -rf pair pair.revfs; mkdir pair; cp -a {stored('revfs', tree())} pair.revfs")
    sh(f"ln -s ../{tree()} pair/1; ln -s ../{tree_copy()} pair/2; echo edit >> pair/2/Makefile")
    with revfs_mount("pair.revfs") as daemon:
        sh("echo edit >> mnt/work/Makefile; revfs -R mnt snapshot")
        compare = lambda top: timed("diff -rq --no-dereference 1/ 2/", cwd=top, succeeds=(1,))
        tops = {"revfs": "mnt/revs", "ext4": "pair"}
        for top in tops.values():
            compare(top)
        for _ in rounds():
            for side, top in tops.items():
                sample = compare(top)
                sides[side].append(answering(sample, sample.answer, daemon if side == "revfs" else None))
    sh("rm -rf pair pair.revfs")
    yield Result("8", "Warm `diff -rq` of neighbouring revisions", "ms", sides, "ext4", 1 / 2)


def large_read():
    """Row 11."""
    sides = {"revfs": [], "restic": []}
    for _ in rounds():
        for side, samples in sides.items():
            command, top = mount_of(side, large())
            with mounted(command) as daemon:
                sample = timed("dd if=file of=/dev/null bs=1M", cwd=top)
                samples.append(answering(sample, sh("cksum < file", cwd=top), daemon))
    yield Result("11", "Cold read of a large random file", "ms", sides, "restic", 1 / 5)
