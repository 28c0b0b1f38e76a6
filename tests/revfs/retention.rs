//! Retention with quiet sources, wrong clocks, several jobs and no cron.

use std::fmt::Write;
use std::fs;

use jiff::Timestamp;

use crate::backup::sandbox_with;
use crate::sandbox::{Sandbox, count};

#[test]
fn last_nights_files_stay_however_old_their_revision() {
    sandbox_with("echo 1 > archive; touch other").transcript(
        r#"
        $ night() { revfs snapshot --from src --time "$1 days ago" > /dev/null; }
        $ night 50; echo 2 > src/archive; night 40; night 1; rm src/archive; night 0
        $ revfs forget --keep-within 30d; revfs cat latest~:archive
        Forgot 1 of 3 revisions; …
        2
        "#,
    );
}

#[test]
fn a_given_time_has_the_offset_of_its_own_date() {
    sandbox_with("true").with("export TZ=Europe/Berlin").transcript(
        "
        $ for when in 03-30T00:30 03-31T00:30 10-25T23:30 10-26T23:30 10-27T23:30 10-28T23:30-08:00 10-29T12:00; do
        >     echo $when > src/f; revfs snapshot --from src --time 2025-$when > /dev/null
        > done
        $ revfs forget --keep-daily 30
        Forgot 0 of 7 revisions
        ",
    );
}

#[test]
fn one_wrong_date_hides_no_revision_and_costs_none() {
    sandbox_with("true").transcript(
        "
        $ for day in 2025-01-01 2025-01-02 2025-01-03 1970-01-01 2025-01-07 2099-01-01 2025-01-09 1971-01-01; do
        >     echo $day > src/f; revfs snapshot --from src --time ${day}T12:00 > /dev/null
        > done
        $ revfs mount repo mnt; cat mnt/at/{2025-01-0{2,3,7,9},now}/f | xargs
        2025-01-02 2025-01-03 2025-01-07 2025-01-09 1971-01-01
        $ revfs forget --keep-daily 3 --json | jq -c .forgotten
        [1,2]
        ",
    );
}

#[test]
fn each_branch_can_have_its_own_policy_and_the_settings_give_the_usual_one() {
    let sandbox = sandbox_with("true");
    sandbox.transcript(
        r#"
        $ for n in 1 2 3 4; do for job in a b; do echo $n | revfs snapshot --branch $job --stdin f; done; done > /dev/null
        $ revfs branch old 3; revfs forget --branch a --keep-last 1 --json | jq -c .forgotten
        [5]
        $ printf 'keep-last = 2\nkeep-within-yearly = "1y"\n' > repo/config.toml; revfs forget --json | jq -c .forgotten
        [2,4]
        "#,
    );
    sandbox.refuses("revfs forget --branch typo", 1, "there is no branch typo");
    sandbox.refuses(
        "echo 'keep-daily = -2' > repo/config.toml; revfs forget",
        1,
        "line 1: give a whole number",
    );
    sandbox.refuses(
        "echo 'auto-forget = true' > repo/config.toml; revfs mount repo mnt",
        1,
        "needs a policy",
    );
}

#[test]
fn a_mount_thins_its_timed_snapshots_and_no_others() {
    let sandbox = Sandbox::new();
    sandbox.sh(r#"
        revfs init repo; revfs snapshot -m 'Timed snapshot'
        printf 'snapshot-every = "50ms"\nauto-forget = true\nkeep-last = 2\n' > repo/config.toml
        revfs mount repo mnt
        for n in {1..12}; do
            head -c 1M /dev/urandom > new; cp new mnt/work/f; eventually cmp -s new mnt/latest/f
            if test $n = 3; then cp new asked; revfs snapshot | cut -d' ' -f1 > number; fi
        done"#);
    sandbox.eventually("revfs log --json | jq -se 'length == 4'");
    sandbox.eventually("du -cm --apparent-size repo/db/*.blob | awk 'END { exit $1 > 6 }'");
    sandbox.sh("cmp asked mnt/revs/$(cat number)/f; test -d mnt/revs/1; revfs verify");
    sandbox.sh("echo 'keep-last = x' > repo/config.toml");
    sandbox.eventually("revfs status | grep 'auto-forget failed: .*line 1'");
}

#[test]
fn every_version_that_restic_keeps_is_kept() {
    for seed in 0..count("POLICIES", 1) {
        let sandbox = Sandbox::new();
        let mut random = fastrand::Rng::with_seed(seed);
        // Each run's time, with the version that it saw. Only a new version makes a revision.
        let mut runs = Vec::new();
        let mut stream = String::new();
        let mut time = 1_600_000_000;
        let mut version = 0;
        let mut restlessness = 1.0;
        for _ in 0..600 {
            time += if random.u8(..4) == 0 {
                random.i64(60..20_000)
            } else {
                random.i64(80_000..200_000)
            };
            if random.f64() < restlessness {
                version += 1;
                writeln!(
                    stream,
                    "commit refs/heads/main\ncommitter T <t@example.org> {time} +0000\ndata 0"
                )
                .unwrap();
                writeln!(stream, "M 644 inline f\ndata 4\n{version:04}").unwrap();
            }
            if random.u8(..20) == 0 {
                restlessness = random.choice([0.0, 0.1, 0.9]).unwrap();
            }
            runs.push((Timestamp::from_second(time).unwrap(), version));
        }
        fs::write(sandbox.path("stream"), stream).unwrap();
        fs::write(
            sandbox.path("times"),
            String::from_iter(runs.iter().map(|(time, _)| format!("{time}\n"))),
        )
        .unwrap();
        fs::write(sandbox.path("fill.py"), include_str!("restic_snapshots.py")).unwrap();
        let restic = "RESTIC_PASSWORD=x restic --no-cache -r restic";
        sandbox.sh(&format!(
            "revfs init repo; revfs import - < stream; revfs snapshot --time $(tail -1 times)
            {restic} init --repository-version 1; {restic} cat masterkey --quiet > key
            /usr/bin/python3 fill.py restic key < times"
        ));
        for _ in 0..4 {
            let period = random.choice(["hourly", "daily", "weekly", "monthly"]).unwrap();
            let age = format!("{}m{}d", random.u8(..6), random.u8(1..40));
            let within = random.choice(["within".to_owned(), format!("within-{period}")]).unwrap();
            let policy = format!("--keep-{period} {} --keep-{within} {age}", random.u8(1..12));
            let own =
                sandbox.json(&format!("revfs forget -n --json {policy} | jq '[.kept[].number]'"));
            let theirs = sandbox.sh(&format!(
                "{restic} forget --dry-run --json {policy} | jq -r '.[].keep[].time'"
            ));
            assert!(
                !theirs.is_empty() && own.as_array().unwrap().len() < version,
                "seed {seed}: {policy}"
            );
            for kept in theirs.lines().map(|line| line.parse::<Timestamp>().unwrap()) {
                let (_, version) = runs.iter().find(|(time, _)| *time == kept).unwrap();
                assert!(
                    own.as_array().unwrap().contains(&(*version).into()),
                    "seed {seed}: {policy} loses {kept}"
                );
            }
        }
    }
}
