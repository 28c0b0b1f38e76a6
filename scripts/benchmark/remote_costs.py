"""Rows about what a remote costs as it grows: uploads, requests and time."""

import json
import subprocess
from collections.abc import Iterator

from bucket import served
from inputs import Options, large_mib, read_into_cache, rounds, stored, tree
from measure import Result, Sample, answering, sh, timed

# A full pack, with the batch that may overfill it and its index.
PACK_KIB = 29 * 1024
# As many as a full pack has of chunks of the usual size.
OBJECTS_PER_PACK = 750


def import_tiny_files(repo: str, number: int, count: int) -> None:
    """Adds a revision with that many new files, a thousand to a directory."""
    lines = [f"commit refs/heads/main\ncommitter a <a@example.org> {number} +0000\ndata 0\n"]
    if number > 0:
        lines.append("from refs/heads/main^0\ndeleteall\n")
    for file in range(count):
        text = f"{number} {file}"
        lines.append(f"M 644 inline {file // 1000}/{file}\ndata {len(text)}\n{text}\n")
    command = ["revfs", "-R", repo, "import", "-"]
    subprocess.run(command, input="".join(lines).encode(), check=True, capture_output=True)


def prune_of_a_little() -> Iterator[Result]:
    sh(f"""rm -rf pruned remote source; mkdir source; revfs init pruned
        head -c {large_mib()}M /dev/urandom | split -b 1M -a 4 - source/
        for day in 1 2; do
            head -c 100k /dev/urandom > source/log
            revfs -R pruned snapshot --from source; revfs -R pruned sync remote
        done
        revfs -R pruned forget 1""")
    for flags in "", " --scrub":
        sent = json.loads(sh(f"revfs -R pruned prune --json{flags} remote"))["bytes_sent"]
        work = f"`prune{flags}` of 100 KiB in {large_mib():,} MiB sends"
        sides = {"revfs": [Sample(sent / 1024)], "limit": [Sample(PACK_KIB)]}
        yield Result("remote", work, "KiB", sides, "limit", 1)
    sh("revfs verify --remote remote; rm -rf pruned remote source")


def first_sync_of_tiny_files() -> Iterator[Result]:
    most = 100_000 if Options.quick else 1_000_000
    counts = {"revfs": most, "a tenth": most // 10}
    times: dict[str, list[Sample]] = {side: [] for side in counts}
    for count in counts.values():
        sh(f"rm -rf tiny{count}; revfs init tiny{count}")
        import_tiny_files(f"tiny{count}", 0, count)
    for _ in rounds():
        for side, count in counts.items():
            sh(f"rm -rf remote synced; cp -a tiny{count} synced; sync")
            times[side].append(answering(timed("revfs -R synced sync remote"), None))
    sh("rm -rf remote synced tiny*")
    yield Result("remote", f"First sync of {most:,} tiny files", "ms", times, "a tenth", 12)


def requests_of_a_sync() -> Iterator[Result]:
    """Each earlier sync has left a pack of data, one of metadata in two files, and an index."""
    sh("rm -rf counted; revfs init counted")
    revisions = 0
    with served() as bucket:
        for packs in (15, 150) if Options.quick else (150, 1500):
            while sum(key.endswith(".pack") for key in bucket.objects) < packs:
                import_tiny_files("counted", revisions, 2 * OBJECTS_PER_PACK)
                sh("revfs -R counted sync s3://bucket")
                revisions += 1
            import_tiny_files("counted", revisions, 8000)
            revisions += 1
            bucket.requests.clear()
            sh("revfs -R counted sync s3://bucket")
            work = f"Sending 8,000 new objects to {packs:,} packs"
            sides = {"revfs": [Sample(len(bucket.requests))], "limit": [Sample(19)]}
            yield Result("remote", work, "requests", sides, "limit", 1)
    sh("rm -rf counted")


def distant_bucket() -> Iterator[Result]:
    repo = stored("revfs", tree())
    read_into_cache(repo)
    commands = {
        "First sync": "revfs -R synced sync s3://bucket",
        "Clone": "revfs clone s3://bucket copy",
    }
    delays = {"revfs": 0.05, "no delay": 0}
    times: dict[str, dict[str, list[Sample]]] = {
        work: {side: [] for side in delays} for work in commands
    }
    for _ in rounds():
        for side, delay in delays.items():
            sh(f"rm -rf synced copy; cp -a {repo} synced; sync")
            with served() as bucket:
                bucket.delay_seconds = delay
                for work, command in commands.items():
                    # A child's peak memory starts at that of this process, which holds the bucket.
                    times[work][side].append(Sample(timed(command).value))
    sh("rm -rf synced copy")
    for work, sides in times.items():
        work = f"{work} of the tree, S3 with 50 ms for each request"
        yield Result("remote", work, "ms", sides, "no delay", 1.5)
