"""The pause that a program sees while one daemon takes over from another."""

import json
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator

from inputs import Options, rounds
from measure import Result, Sample, revfs_mount, sh

LIMIT_MS = 1000


def kill() -> None:
    os.kill(json.loads(sh("revfs -R mnt status --json"))["daemon_pid"], signal.SIGKILL)


def restart() -> None:
    sh("revfs -R mnt restart")


def longest_wait(event: Callable[[], None]) -> Sample:
    """The slowest of the appends that a program makes from before the event until well after."""
    stop = threading.Event()
    waits = []

    def append() -> None:
        with open("mnt/work/probe", "ab", buffering=0) as probe:
            while not stop.wait(0.001):
                start = time.perf_counter()
                probe.write(b"x")
                waits.append(time.perf_counter() - start)

    prober = threading.Thread(target=append)
    prober.start()
    try:
        event()
        time.sleep(3)
    finally:
        stop.set()
        prober.join()
    return Sample(max(waits) * 1000)


def pauses() -> Iterator[Result]:
    count = 10_000 if Options.quick else 100_000
    sh("rm -rf kept")
    with revfs_mount("kept"):
        for file in range(count):
            os.makedirs(f"mnt/work/{file // 1000}", exist_ok=True)
            with open(f"mnt/work/{file // 1000}/{file}", "w") as out:
                out.write(str(file))
        # Each state keeps the inodes of those before it in use.
        states = {
            "pending files": "true",
            "committed files": "revfs -R mnt snapshot",
            "files of a revision too": "find mnt/revs/1 -ls > /dev/null",
        }
        for state, command in states.items():
            sh(command)
            for name, event in ("a crash", kill), ("`restart`", restart):
                sides = {"revfs": [longest_wait(event) for _ in rounds()]}
                sides["limit"] = [Sample(LIMIT_MS)]
                work = f"Pause at {name}, with {count:,} {state}"
                yield Result("pause", work, "ms", sides, "limit", 1)
    sh("rm -rf kept")
