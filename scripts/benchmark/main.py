"""Runs rows of the benchmark. `scripts/bench` installs the peers and starts this."""

import argparse
import contextlib
import os
import pickle
import sys
import tempfile

import copies
import earlier
import growth
import histories
import questions
import reading
import remote_costs
import replication
import report
import storing
import takeovers
import upkeep
import writing
from inputs import Options
from measure import core_ticks, sh

# Rows that share their set-up are measured together, in this order.
GROUPS = [
    ("3 12", storing.first_snapshot),
    ("1 4", storing.one_edit),
    ("2", storing.small_edit_of_large_file),
    ("5 6 7 memory", reading.walks),
    ("8", reading.neighbours),
    ("9", writing.untar),
    ("10", writing.large_write),
    ("11", reading.large_read),
    ("13 14", histories.import_and_compact),
    ("15", histories.file_versions),
    ("blame", questions.blame),
    ("build", writing.build),
    ("sqlite", writing.sqlite),
    ("work", earlier.work_in_a_mount),
    ("random", earlier.random_reads),
    ("encrypted", upkeep.encrypted_backup),
    ("verify", upkeep.verification),
    ("compact", upkeep.compaction),
    ("checkout", upkeep.whole_checkout),
    ("checkout", copies.checkout_over_a_copy),
    ("fork", copies.forks),
    ("pause", takeovers.pauses),
    ("sync", replication.remotes),
    ("remote prune", remote_costs.prune_of_a_little),
    ("remote tiny", remote_costs.first_sync_of_tiny_files),
    ("remote requests", remote_costs.requests_of_a_sync),
    ("remote delay", remote_costs.distant_bucket),
    ("growth revisions", growth.revisions),
    ("growth entries", growth.entries),
    ("growth size", growth.file_size),
    ("growth huge", earlier.huge_walk),
    ("growth walk", growth.walked_revisions),
]
ROWS = list(dict.fromkeys(row for rows, _ in GROUPS for row in rows.split()))


def parse_arguments():
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Measures revfs beside its peers.")
    path = os.path.abspath
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"rows to run, from: {' '.join(ROWS)}")
    parser.add_argument("--quick", action="store_true", help="one round on small inputs, without the build and growth rows")
    parser.add_argument("--rounds", type=int, help="runs of each side (3, or 1 with --quick)")
    parser.add_argument("--history", type=path, metavar="GIT", help="a Git repository for rows 13 and 14")
    parser.add_argument("--long-history", type=path, metavar="GIT", help="one for rows 15 and blame (default: the same)")
    parser.add_argument("--release", type=path, metavar="PROGRAM", help="revfs built at fd78558, for the rows work and random")
    parser.add_argument("--scratch", type=path, metavar="DIR", help="keep inputs and results here, for later runs")
    parser.add_argument("--docs", action="store_true", help="write the table and chart into docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"no such row: {' '.join(unknown)}")
    return arguments


def enter(scratch):
    """Gives every tool a home in the scratch directory, so that nobody's settings or caches count."""
    os.makedirs(f"{scratch}/bin", exist_ok=True)
    os.chdir(scratch)
    sh(f"ln -sf '{os.environ['REVFS_BINARY']}' bin/revfs")
    os.environ.update(
        HOME=scratch, XDG_CACHE_HOME=f"{scratch}/.cache", PATH=f"{scratch}/bin:{os.environ['PATH']}", LC_ALL="C",
        RESTIC_PASSWORD="bench", RESTIC_FROM_PASSWORD="bench", RUSTIC_PASSWORD="bench", BORG_NEW_PASSPHRASE="bench", BORG_PASSPHRASE="bench",
        BORG_UNKNOWN_UNENCRYPTED_REPO_ACCESS_IS_OK="yes", BORG_RELOCATED_REPO_ACCESS_IS_OK="yes",
    )
    sh("git config --global user.name Bench; git config --global user.email bench@example.org")


def is_wanted(rows, arguments):
    is_left_out = Options.quick and rows[0] in ("build", "growth") and not arguments.rows
    if is_left_out or not set(rows) & set(arguments.rows or ROWS):
        return False
    needed = {"13": "history", "15": "long_history", "blame": "long_history", "work": "release", "random": "release"}.get(rows[0])
    is_missing = needed is not None and getattr(Options, needed) is None
    if is_missing:
        print(f"Row {' and '.join(rows)}: not run, for want of --{needed.removeprefix('long_')}", file=sys.stderr)
    return not is_missing


def run(measure):
    before, results = core_ticks(), list(measure())
    stolen, elapsed = (now - then for now, then in zip(core_ticks(), before))
    for result in results:
        result.require_agreement()
        result.stolen = stolen / elapsed
        result.build = os.environ["REVFS_BUILD"]
        print(report.line(result), flush=True)
    return results


def main():
    arguments = parse_arguments()
    Options.quick, Options.rounds = arguments.quick, arguments.rounds or (1 if arguments.quick else 3)
    Options.history, Options.long_history = arguments.history, arguments.long_history or arguments.history
    Options.release = arguments.release
    docs = os.path.abspath(f"{__file__}/../../../docs")
    with contextlib.ExitStack() as stack:
        scratch = arguments.scratch or stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp"))
        enter(f"{scratch}/{'quick' if Options.quick else 'full'}")
        print(f"{report.machine()}\n\n{report.HEADER}", flush=True)
        fresh, results = [], []
        for rows, measure in GROUPS:
            saved = f"{measure.__name__}.results"
            if is_wanted(rows.split(), arguments):
                measured = run(measure)
                with open(saved, "wb") as out:
                    pickle.dump(measured, out)
                fresh += measured
            if os.path.exists(saved):
                with open(saved, "rb") as earlier:
                    results += pickle.load(earlier)
        if arguments.docs:
            report.write_docs(docs, sorted(results, key=lambda r: int(r.row) if r.row.isdigit() else 99))
        judged = [result for result in fresh if result.limit]
        print(f"\n{sum(result.is_met() for result in judged)} of {len(judged)} targets met")


main()
