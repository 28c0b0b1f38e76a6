"""Rows that compare this revfs with the first release, whose program `--release` names."""

import contextlib
import functools
import os
import random
import time
from collections.abc import Callable, Iterator

from growth import commit, file, import_stream
from inputs import Options, kept, large, large_mib, read_into_cache, rounds, tarball
from measure import Result, Sample, answering, memory_mib, mounted, revfs_mount, sh, timed

RANDOM_READS = 20_000
GIT_COMMIT = ["git init -q", "git -c gc.auto=0 add -A", "git -c gc.auto=0 commit -qm all"]

# Each piece of work, in the order in which it is done. Then the most that it may take of the
# release's time, and on a fast mount of another side's.
WORK = [
    ("Untar", 1 / 1.15, "release", 1 / 1.5),
    ("Warm `grep -r`", 1.1, "ext4", 1.3),
    ("`git add -A` and commit", 1.1, "ext4", 1.6),
    ("50,000 writes of 4 KiB", 1.1, "ext4", 3),
    ("`rm -rf`", 1 / 1.15, "release", 1 / 1.15),
]


def programs() -> dict[str, str]:
    return {"revfs": "revfs", "release": str(Options.release)}


@contextlib.contextmanager
def empty_directory(side: str) -> Iterator[str]:
    """In `work/` of a new repository, or on the disk itself."""
    sh("rm -rf plain worked.revfs; mkdir plain; sync")
    if side == "ext4":
        yield "plain"
    elif side == "fast":
        with revfs_mount("worked.revfs", "--fast"):
            yield "mnt"
    else:
        with mounted(f"{programs()[side]} mount --foreground --init worked.revfs"):
            yield "mnt/work"


def do_work(top: str) -> list[Sample]:
    """One sample for each row of WORK."""
    os.mkdir(f"{top}/tree")
    run: Callable[..., Sample] = functools.partial(timed, cwd=f"{top}/tree")
    samples = [run(f"tar xf {os.path.abspath(tarball())}")]
    sh("grep -rl mutex_lock .; sync", cwd=top)
    samples.append(run("grep -rl mutex_lock ."))
    samples.append(run(*GIT_COMMIT))
    samples.append(run("dd if=/dev/zero of=small bs=4k count=50000"))
    sh("rm -r tree/.git tree/small; sync", cwd=top)
    return [*samples, timed("rm -rf tree", cwd=top)]


def work_in_a_mount() -> Iterator[Result]:
    read_into_cache(tarball())
    runs: dict[str, list[list[Sample]]] = {side: [] for side in [*programs(), "fast", "ext4"]}
    for _ in rounds():
        for side, samples in runs.items():
            with empty_directory(side) as top:
                samples.append(do_work(top))
    for index, (work, limit, fast_peer, fast_limit) in enumerate(WORK):
        sides = {side: [run[index] for run in runs[side]] for side in runs}
        fast = sides.pop("fast")
        yield Result("work", work, "ms", sides, "release", limit)
        fast_sides = sides | {"revfs": fast}
        yield Result("work", f"`--fast`: {work}", "ms", fast_sides, fast_peer, fast_limit)


def read_at_random(path: str) -> Sample:
    blocks = random.Random(1).choices(range(large_mib() * 256), k=RANDOM_READS)
    with open(path, "rb", buffering=0) as opened:
        start = time.perf_counter()
        total = sum(os.pread(opened.fileno(), 4096, block * 4096)[0] for block in blocks)
        return answering(Sample((time.perf_counter() - start) * 1000), str(total))


def random_reads() -> Iterator[Result]:
    sides: dict[str, list[Sample]] = {side: [] for side in programs()}
    for side, program in programs().items():
        repo = f"random-{side}"
        sh(f"rm -rf {repo}; {program} init {repo}; {program} -R {repo} snapshot --from {large()}")
    for _ in rounds():
        for side, program in programs().items():
            read_into_cache(f"random-{side}")
            with mounted(f"{program} mount --foreground random-{side}"):
                sides[side].append(read_at_random("mnt/revs/1/file"))
    sh("rm -r random-*")
    work = f"{RANDOM_READS:,} random reads of 4 KiB in a stored file, fresh mount"
    yield Result("random", work, "ms", sides, "release", 1 / 2)


@kept
def million(name: str) -> None:
    files = (file(f"{n // 1000:03}/{n:07}", "") for n in range(1_000_000))
    import_stream(name, [commit(10**9), *files])


def huge_walk() -> Iterator[Result]:
    peaks = []
    for _ in rounds():
        with revfs_mount(million()) as daemon:
            count = sh("find mnt/revs/1 -type f -size -1 | wc -l")
            peaks.append(Sample(memory_mib(daemon), answer=count))
    sides = {"revfs": peaks, "limit": [Sample(250, answer="1000000")]}
    work = "Daemon's peak after `find` over a revision of 1,000,000 files"
    yield Result("memory", work, "MiB", sides, "limit", 1)
