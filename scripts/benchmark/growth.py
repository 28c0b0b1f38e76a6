"""What must not grow: each figure at one size and at ten times that size."""

import collections
import json
import os
import pathlib
import subprocess
import time

from inputs import Options, kept, short_rounds, stored, tree
from measure import Result, Sample, memory_mib, revfs_mount, sh, timed
from storing import patch_large_file

TURN = object()


def at_both_sizes(noun, small, measure):
    """`measure(size)` yields a label, a unit and a value for each figure, and TURN to let the other size go on."""
    small = small // 10 if Options.quick else small
    figures = collections.defaultdict(lambda: {"revfs": [], "a tenth": []})
    waiting = collections.deque([("a tenth", measure(small)), ("revfs", measure(10 * small))])
    while waiting:
        side, steps = waiting.popleft()
        for step in steps:
            if step is TURN:
                waiting.append((side, steps))
                break
            label, unit, value = step
            figures[label, unit][side].append(Sample(value))
    for (label, unit), sides in figures.items():
        yield Result("growth", f"{10 * small:,} {noun}: {label}", unit, sides, "a tenth", 2)


def milliseconds(action):
    start = time.perf_counter()
    action()
    return (time.perf_counter() - start) * 1000


def import_stream(repo, lines):
    sh(f"revfs init {repo}")
    with subprocess.Popen(["revfs", "-R", repo, "import", "-"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as child:
        child.stdin.writelines(line.encode() for line in lines)
    assert child.returncode == 0


def commit(seconds):
    return f"commit refs/heads/main\ncommitter Bench <bench@example.org> {seconds} +0000\ndata 0\n"


def file(name, text):
    return f"M 100644 inline {name}\ndata {len(text)}\n{text}\n"


@kept
def long_line(name, count):
    import_stream(name, (commit(10**9 + n) + file(f"f{n % 10}", str(n)) for n in range(int(count))))


@kept
def wide(name, count):
    import_stream(name, [commit(10**9), *(file(f"d/{n:07}", "") for n in range(int(count)))])


def snapshot_after_writing(path):
    sh(f"echo {time.time_ns()} > {path}; sync -f .")
    return timed("revfs -R mnt snapshot").value


def first_name(path):
    with os.scandir(path) as names:
        return next(names)


def revisions():
    def measure(count):
        repo = long_line(str(count))
        middle = json.loads(sh(f"revfs -R {repo} log -n 1 --json {count // 2}"))
        names = [f"revs/{count // 3}", "revs/main~3", f"revs/{middle['id'][:12]}", f"at/{middle['time']}"]
        for _ in short_rounds():
            yield "mount", "ms", timed(f"revfs mount {repo} mnt").value
            sh("revfs unmount mnt")
            with revfs_mount(repo) as daemon:
                yield "idle memory", "MiB", memory_mib(daemon, "VmRSS")
                yield "resolve a number, a branch, an id and a time", "ms", milliseconds(lambda: [os.stat(f"mnt/{n}") for n in names])
                yield "first name in `revs/`", "ms", milliseconds(lambda: first_name("mnt/revs"))
                yield "snapshot", "ms", snapshot_after_writing("mnt/work/f0")
            yield TURN

    yield from at_both_sizes("revisions", 100_000, measure)


def entries():
    def measure(count):
        repo = wide(str(count))
        for _ in short_rounds():
            with revfs_mount(repo):
                names = [f"mnt/revs/1/d/{n:07}" for n in range(0, count, count // 20)]
                yield "cold lookup", "ms", milliseconds(lambda: [os.stat(n) for n in names]) / len(names)
                versions = f"mnt/history/d/{count // 3:07}"
                yield "one file's versions", "ms", milliseconds(lambda: first_name(versions))
                yield "snapshot", "ms", snapshot_after_writing(f"mnt/work/d/{count // 2:07}")
            yield TURN

    yield from at_both_sizes("entries", 100_000, measure)


def slowest_touch_during_snapshot():
    waits = []
    with subprocess.Popen("revfs -R mnt snapshot".split(), stdout=subprocess.DEVNULL) as snapshot:
        while snapshot.poll() is None:
            waits.append(milliseconds(pathlib.Path("mnt/work/touched").touch))
            time.sleep(0.005)
    assert snapshot.returncode == 0
    return max(waits)


def file_size():
    waits = {}

    def measure(mib):
        repo = f"huge-{mib}.revfs"
        sh(f"rm -rf {repo}")
        with revfs_mount(repo) as daemon, open("mnt/work/file", "wb", buffering=0) as out:
            # Each block is the same noise under another substitution, which is quick and never repeats.
            noise = os.urandom(1 << 20)
            for block in range(mib):
                out.write(noise.translate(os.urandom(256)))
            waits[mib] = slowest_touch_during_snapshot()
            yield "peak memory to write and commit it", "MiB", memory_mib(daemon)
        for turn in short_rounds():
            yield TURN
            with revfs_mount(repo) as daemon:
                yield "`stat`", "ms", milliseconds(lambda: os.stat("mnt/latest/file"))
                with open("mnt/latest/file", "rb", buffering=0) as stored_file:
                    yield "read at the end", "ms", milliseconds(lambda: os.pread(stored_file.fileno(), 4096, (mib << 20) - 4096))
                patch_large_file("mnt/work/file", turn, mib)
                os.sync()
                yield "row 2", "ms", timed("revfs -R mnt snapshot").value
                yield "peak memory of those three", "MiB", memory_mib(daemon)
        sh(f"rm -rf {repo}")

    yield from at_both_sizes("MiB file", 1024, measure)
    sides = {"revfs": [Sample(waits[max(waits)])], "limit": [Sample(1000)]}
    yield Result("growth", f"Slowest `touch` while {max(waits):,} MiB are committed", "ms", sides, "limit", 1)


def walked_revisions():
    """One mount walks on from the smaller count to the larger."""
    sh(f"rm -rf walked.revfs; cp -a {stored('revfs', tree())} walked.revfs")
    with revfs_mount("walked.revfs") as daemon:
        done = 0

        def measure(count):
            nonlocal done
            for number in range(done + 1, count + 1):
                sh(f"find mnt/revs/{number} -size +500k; echo {number} >> mnt/work/fs/namei.c; revfs -R mnt snapshot")
            done = count
            yield "daemon memory", "MiB", memory_mib(daemon)

        yield from at_both_sizes("revisions walked by `find`", 20, measure)
    sh("rm -rf walked.revfs")
