//! Failing each file operation of a command in turn. The command fails clearly or succeeds truly,
//! and works once the fault is lifted.

use std::cell::RefCell;

use nix::errno::Errno;

use crate::sandbox::{Outcome, Sandbox, count};
use crate::support::faults::{Fault, Faults, Tally};
use crate::support::fixture;

const FAULTS: [Fault; 7] = [
    Fault::Once(Errno::ENOSPC),
    Fault::Lasting(Errno::ENOSPC),
    Fault::Once(Errno::EDQUOT),
    Fault::Lasting(Errno::EDQUOT),
    Fault::Once(Errno::EIO),
    Fault::Lasting(Errno::EIO),
    Fault::Kill,
];

/// Leaves in `repo` two revisions of `src`, a forgotten one, and a pending edit.
const HISTORY: &str = "
    revfs init repo; mkdir src; seq 30000 > src/text
    for name in gone kept last; do
        rm -f src/gone; head -c 200K /dev/urandom > src/$name; echo $name >> src/text
        revfs snapshot --from src; cp -a src $name
    done
    revfs forget 1; head -c 300K /dev/urandom > data
    revfs branch side; revfs mount --branch side repo mnt
    head -c 100K /dev/urandom | tee pending > mnt/work/pending; revfs unmount --no-snapshot mnt";
/// `crash` ends the daemon with no chance to write, and mounts afresh.
const FUNCTIONS: &str = "
    up() { revfs mount --branch side repo mnt; }
    down() { revfs unmount --no-snapshot mnt; }
    crash() { kill_with_keeper; umount -l mnt; up; }
    has_history() {
        diff -r kept mnt/revs/2; diff -r last mnt/revs/3; cmp pending mnt/work/pending; revfs verify
    }";

/// Each field is a script.
struct Scenario {
    prepare: &'static str,
    /// Before the fault is set.
    start: &'static str,
    /// One command, which can be run again.
    action: &'static str,
    /// Passes only if the action has had its whole effect, and nothing else is lost.
    check: &'static str,
}

#[test]
fn a_write() {
    fail_each_operation(&Scenario {
        prepare: HISTORY,
        start: "up",
        action: "dd if=data of=mnt/work/last bs=64K conv=fsync",
        check: "crash; cmp data mnt/work/last; has_history; down",
    });
}

#[test]
fn a_mount() {
    fail_each_operation(&Scenario {
        prepare: HISTORY,
        start: "",
        action: "revfs mount --branch side repo mnt",
        check: "has_history; cp data mnt/work; revfs -R mnt snapshot; down",
    });
}

#[test]
fn a_snapshot() {
    fail_each_operation(&Scenario {
        prepare: HISTORY,
        start: "up",
        action: "revfs -R mnt snapshot",
        check: "crash; cmp pending mnt/latest/pending; has_history; down",
    });
}

#[test]
fn a_backup() {
    fail_each_operation(&Scenario {
        prepare: HISTORY,
        start: "cp data src",
        action: "revfs snapshot --from src",
        check: "up; diff -r src mnt/branches/main/; has_history; down",
    });
}

#[test]
fn a_compact() {
    fail_each_operation(&Scenario {
        prepare: HISTORY,
        start: "",
        action: "revfs compact",
        check: "revfs compact -n --json | jq -e '.removed_objects == 0'; up; has_history; down",
    });
}

#[test]
fn a_repair() {
    fail_each_operation(&Scenario {
        prepare: HISTORY,
        start: "rm repo/index/CURRENT repo/db/journal $(ls repo/mirror/*.copy | tail -1)",
        action: "revfs repair",
        check: "up; has_history; down",
    });
}

#[test]
fn an_upgrade() {
    fail_each_operation(&Scenario {
        prepare: "unpack",
        start: "",
        action: "revfs forget --keep-last 100",
        check: "is_whole; grep 'revfs 2' repo/format; revfs verify",
    });
}

fn fail_each_operation(scenario: &Scenario) {
    let sandbox = Sandbox::new().with(FUNCTIONS).with(&fixture::functions(1));
    sandbox.sh(&format!("{}\nmv repo intact", scenario.prepare));
    let faults = Faults::new(sandbox.path("repo"));
    let trial = Trial { sandbox: &sandbox, faults, scenario, unclear: RefCell::default() };
    // The operations differ only in whether reads count.
    let [of_writes, of_all] =
        [Fault::Kill, Fault::Once(Errno::EIO)].map(|fault| trial.run(fault, u64::MAX).operations);
    let mut cases = Vec::new();
    for fault in FAULTS {
        let operations = if fault.hits_reads() { of_all } else { of_writes };
        cases.extend((0..operations).map(|nth| (fault, nth)));
    }
    let cases = super::sample(cases, count("FAULTS", 6));
    let is_hit = |(fault, nth): &&(Fault, u64)| trial.run(*fault, *nth).first_hit.is_some();
    let hits = cases.iter().filter(is_hit).count();
    println!("`{}`: {of_all} operations, {hits} faults", scenario.action);
    assert_eq!(trial.unclear.take().concat(), "");
    // Threads and timers make the number of operations vary a little.
    assert!(2 * hits > cases.len());
}

struct Trial<'a> {
    sandbox: &'a Sandbox,
    faults: Faults,
    scenario: &'a Scenario,
    /// The failures that did not say why. They do not end a long run.
    unclear: RefCell<Vec<String>>,
}

impl Trial<'_> {
    fn run(&self, fault: Fault, nth: u64) -> Tally {
        let Scenario { start, action, check, .. } = self.scenario;
        let sandbox = self.sandbox;
        sandbox.sh("rm -rf repo; cp -a intact repo");
        if !start.is_empty() {
            self.faults.cover(|| sandbox.sh(start));
        }
        self.faults.set(fault, nth);
        let outcome = self.faults.cover(|| sandbox.run(action));
        let tally = self.faults.lift();
        let Outcome { status, stdout, stderr } = &outcome;
        let case = format!("{fault:?} at {nth}, {:?}: {status} {stdout}{stderr}", tally.first_hit);

        // A failure of the scripts below then shows the case.
        let named = |script: &str| format!("# {}\n{script}", case.replace('\n', "\n# "));
        if *status != 0 {
            assert!(tally.first_hit.is_some(), "{case}");
            if !names_the_cause(&outcome, fault) {
                self.unclear.borrow_mut().push(case.clone());
            }
            sandbox.sh(&named(action));
        }
        sandbox.sh(&named(check));
        tally
    }
}

fn names_the_cause(outcome: &Outcome, fault: Fault) -> bool {
    let (Fault::Once(errno) | Fault::Lasting(errno)) = fault else { return true };
    let said = format!("{}{}", outcome.stdout, outcome.stderr).to_lowercase();
    let (statuses, causes): (&[i32], &[&str]) = match errno {
        Errno::EIO => (&[1, 4], &["input/output error", "i/o error"]),
        _ => (&[1], &["no space left on device", "quota exceeded"]),
    };
    statuses.contains(&outcome.status) && causes.iter().any(|cause| said.contains(cause))
}
