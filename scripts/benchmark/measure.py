"""Running commands, timing them, and judging the results against their targets."""

import contextlib
import dataclasses
import hashlib
import os
import statistics
import subprocess
import tempfile
import time


@dataclasses.dataclass
class Sample:
    value: float
    peak_mib: float = 0
    # What the command said, in a form that must be the same on every side.
    answer: str | None = None


@dataclasses.dataclass
class Result:
    """One line of the table: revfs against the peer that its target names, and any others."""

    row: str
    work: str
    unit: str
    sides: dict[str, list[Sample]]
    peer: str
    # revfs's median over the peer's may be at most this, if the row has a target.
    limit: float | None
    # The share of the cores' time that a hypervisor kept for others, while this was measured.
    stolen: float = 0
    # The commit that revfs was built from.
    build: str = ""

    def median(self, side):
        return statistics.median(sample.value for sample in self.sides[side])

    def ratio(self):
        return self.median("revfs") / self.median(self.peer)

    def is_met(self):
        return self.limit is None or self.ratio() <= self.limit

    def require_agreement(self):
        answers = {s.answer for samples in self.sides.values() for s in samples} - {None}
        if len(answers) > 1:
            raise SystemExit(f"row {self.row}: the sides gave different answers: {self.sides}")


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def sh(command, cwd=None):
    """The output of a shell command that must succeed."""
    done = subprocess.run(["bash", "-euo", "pipefail", "-c", command], cwd=cwd, capture_output=True)
    if done.returncode:
        raise SystemExit(f"{command}\nfailed with {done.returncode}: {done.stderr.decode()}")
    return done.stdout.decode(errors="replace").strip()


def timed(*commands, cwd=None, succeeds=(0,)):
    """Runs the commands in turn, with no shell. The answer is a hash of their sorted output."""
    elapsed = peak = 0
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        for command in commands:
            words = command.split() if isinstance(command, str) else command
            start = time.perf_counter()
            child = subprocess.Popen(words, cwd=cwd, stdout=output, stderr=errors)
            _, status, usage = os.wait4(child.pid, 0)
            elapsed += time.perf_counter() - start
            child.returncode = os.waitstatus_to_exitcode(status)
            if child.returncode not in succeeds:
                errors.seek(0)
                raise SystemExit(f"{command}\nfailed with {child.returncode}: {errors.read().decode()}")
            peak = max(peak, usage.ru_maxrss / 1024)
        output.seek(0)
        return Sample(elapsed * 1000, peak, hashlib.sha1(b"".join(sorted(output))).hexdigest())


def answering(sample, answer, pid=None):
    """The sample with another answer, and with the peak memory of the daemon that did the work."""
    peak = memory_mib(pid) if pid else sample.peak_mib
    return Sample(sample.value, peak, answer)


def memory_mib(pid, field="VmHWM"):
    with open(f"/proc/{pid}/status") as status:
        return next(int(line.split()[1]) / 1024 for line in status if line.startswith(field))


def core_ticks():
    """The time of all cores since booting: what a hypervisor kept, and all of it."""
    with open("/proc/stat") as stat:
        ticks = [int(field) for field in stat.readline().split()[1:9]]
    return ticks[7], sum(ticks)


def size_kib(path):
    """The bytes in the files below a directory."""
    files = (os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names)
    return sum(os.path.getsize(file) for file in files) / 1024


def serving_process(command: str, pid: int) -> int:
    """The process that revfs starts as is the keeper, and its child the daemon."""
    with open(f"/proc/{pid}/task/{pid}/children") as children:
        found = children.read().split()
    return int(found[0]) if found and command.startswith("revfs") else pid


@contextlib.contextmanager
def mounted(command, point="mnt"):
    """Runs a filesystem in the foreground, and yields its process id once it answers."""
    os.makedirs(point, exist_ok=True)
    daemon = subprocess.Popen([*command.split(), point], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        while not os.path.ismount(point):
            if daemon.poll() is not None:
                raise SystemExit(f"{command} did not mount")
            time.sleep(0.01)
        os.statvfs(point)
        yield serving_process(command, daemon.pid)
    finally:
        subprocess.run(["umount", "--lazy", point])
        daemon.wait(600)


def revfs_mount(repo, options="", point="mnt"):
    return mounted(f"revfs mount --foreground --init {options} {repo}", point)
