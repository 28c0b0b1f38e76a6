//! `forget`: its policies against restic's, and the history that it leaves.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::fs;

use jiff::Timestamp;
use jiff::tz::offset;

use crate::compact::stored_size;
use crate::sandbox::Sandbox;

const NUMBERS: &str = "revfs log --all --json | jq -sc 'map([.number, .parent_numbers]) | sort'";

#[test]
fn a_year_of_hourly_snapshots_is_thinned_as_restic_does_it() {
    let sandbox = Sandbox::new();
    let mut random = fastrand::Rng::with_seed(6);
    let mut stream = String::new();
    let mut times = String::new();
    // It ends on 31 March, after a leap day and a week that spans two years. The machine is off now
    // and then, and its zone is not UTC.
    let end: Timestamp = "2024-03-31T15:00:00Z".parse().unwrap();
    for hour in (0..366 * 24).rev().filter(|hour| !(200..230).contains(&(hour % 1500))) {
        let time = end.as_second() - hour * 3600 + random.i64(0..1800);
        let data: String = std::iter::repeat_with(|| random.alphanumeric()).take(500).collect();
        let head = format!("commit refs/heads/main\ncommitter T <t@example.org> {time} -0700");
        writeln!(stream, "{head}\ndata 0\nM 644 inline f\ndata 500\n{data}").unwrap();
        writeln!(
            times,
            "{}",
            Timestamp::from_second(time).unwrap().display_with_offset(offset(-7))
        )
        .unwrap();
    }
    fs::write(sandbox.path("stream"), stream).unwrap();
    fs::write(sandbox.path("times"), &times).unwrap();
    fs::write(sandbox.path("fill.py"), include_str!("restic_snapshots.py")).unwrap();
    let restic = "RESTIC_PASSWORD=x restic --no-cache -r restic";
    sandbox.sh(&format!(
        "revfs init repo; revfs import - < stream
        {restic} init --repository-version 1; {restic} cat masterkey --quiet > key
        /usr/bin/python3 fill.py restic key < times"
    ));

    let sorted = |lines: String| {
        let mut times: Vec<Timestamp> = lines.lines().map(|line| line.parse().unwrap()).collect();
        times.sort();
        times
    };
    let mut kept = Vec::new();
    // Each count is used up. Where one is not, later releases of restic also keep the oldest.
    for policy in [
        "--keep-within 1m2d3h --keep-weekly 40",
        "--keep-last 3 --keep-hourly 30 --keep-daily 75 --keep-monthly 12 --keep-yearly 2",
    ] {
        kept =
            sorted(sandbox.sh(&format!(
                "{restic} forget --dry-run --json {policy} | jq -r '.[].keep[].time'"
            )));
        assert!((100..1000).contains(&kept.len()));
        let mut own =
            sorted(sandbox.sh(&format!("revfs forget -n --json {policy} | jq -r '.kept[].time'")));
        if policy.contains("within") {
            // It was still current when that time began.
            own.retain(|time| !time.to_string().starts_with("2024-02-29T11"));
        }
        assert_eq!(own, kept);
        sandbox.sh(&format!("echo {policy} > policy"));
    }
    let before = stored_size(&sandbox);
    sandbox.sh("revfs forget $(cat policy); revfs compact; revfs verify");
    assert_eq!(sorted(sandbox.sh("revfs log --json | jq -r .time")), kept);
    assert!(stored_size(&sandbox) < before / 2, "{before}\n{}", sandbox.sh("ls -l repo/db"));
}

#[test]
fn survivors_keep_their_names_and_bridge_the_gaps() {
    let sandbox = Sandbox::mounted();
    let ids = sandbox.sh("step() { echo $1 > mnt/work/$2; revfs snapshot >/dev/null; }
        step 1 a; revfs tag first >&2; step 2 a; step 3 b; revfs branch side >&2; step 4 a
        revfs -R mnt switch side >&2; step 5 c; step 6 c; revfs -R mnt switch main >&2; revfs merge side >&2
        step 8 b; ls mnt/revs/2 >&2; revfs log --all --json | jq -r 'select(.number == 8).id'");
    sandbox.sh("revfs forget 2 3 5 7; test ! -e mnt/revs/2; revfs verify");
    assert_eq!(sandbox.sh(NUMBERS), "[[1,[]],[4,[1]],[6,[1]],[8,[4,6]]]\n");
    assert_eq!(sandbox.sh("revfs log --json | jq -r 'select(.number == 8).id'"), ids);
    assert_eq!(sandbox.sh("revfs log --json -- a | jq -sc 'map(.number)'"), "[6,4,1]\n");
    sandbox.refuses("revfs show 2", 1, "revision 2 has been forgotten");

    sandbox.sh("revfs branch -d side; revfs forget --keep-last 1; revfs compact; revfs verify");
    assert_eq!(sandbox.sh(NUMBERS), "[[1,[]],[8,[1]]]\n");
    sandbox.transcript(
        "
        $ cat mnt/revs/8/*
        4
        8
        6
        $ revfs snapshot --allow-empty
        9 …
        ",
    );
}

#[test]
fn any_history_keeps_its_ancestry_whatever_is_forgotten() {
    for seed in 0..4 {
        let sandbox = Sandbox::new();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut stream = String::new();
        let mut ancestors = vec![BTreeSet::new()];
        for mark in 1..=40usize {
            let head = format!(
                "commit refs/heads/main\nmark :{mark}\ncommitter T <t@example.org> {mark} +0000"
            );
            writeln!(stream, "{head}\ndata 2\n{mark:02}").unwrap();
            let mut own = BTreeSet::from([mark]);
            for verb in
                ["from", "merge"].into_iter().take(if mark > 1 { random.usize(1..=2) } else { 0 })
            {
                let parent = mark - random.usize(1..mark.min(4));
                writeln!(stream, "{verb} :{parent}").unwrap();
                own.extend(&ancestors[parent]);
            }
            let name = random.alphabetic();
            writeln!(stream, "M 644 inline d/{name}\ndata 2\n{mark:02}").unwrap();
            ancestors.push(own);
        }
        fs::write(sandbox.path("stream"), stream).unwrap();
        sandbox.sh("revfs init repo; revfs import - < stream");
        let log = |of: &str| -> BTreeMap<usize, u32> {
            let lines = sandbox
                .sh(&format!("revfs log --json {of} | jq -r '\"\\(.message) \\(.number)\"'"));
            let pairs = lines.lines().map(|line| line.split_once(' ').unwrap());
            pairs.map(|(mark, number)| (mark.parse().unwrap(), number.parse().unwrap())).collect()
        };
        let mut left = log("--all");
        for _ in 0..2 {
            let (gone, kept): (BTreeMap<_, _>, _) =
                left.into_iter().partition(|(mark, _)| *mark < 40 && random.bool());
            let names: Vec<_> = gone.values().map(u32::to_string).collect();
            sandbox.sh(&format!("revfs forget {}; revfs verify", names.join(" ")));
            left = kept;
        }
        for (mark, number) in &left {
            let expected = ancestors[*mark].iter().filter(|ancestor| left.contains_key(ancestor));
            assert!(log(&number.to_string()).keys().eq(expected), "seed {seed}, mark {mark}");
        }
    }
}

#[test]
fn a_request_that_would_lose_too_much_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.sh("revfs init repo; revfs snapshot --tag v1; for i in 2 3; do revfs snapshot --allow-empty; done");
    for (arguments, status, complaint) in [
        ("", 2, "no policy"),
        ("--keep-last 0 --keep-within 0d", 2, "would forget everything"),
        ("--keep-within 3x", 2, "like 1y6m"),
        ("--keep-within 30", 2, "like 1y6m"),
        ("--keep-daily many", 2, "whole number"),
        ("2 --keep-last 1", 2, "cannot be used with"),
        ("2 1", 1, "it is the tag v1"),
        ("2 latest", 1, "it is the head of main"),
    ] {
        sandbox.refuses(&format!("revfs forget {arguments}"), status, complaint);
    }
    assert!(sandbox.sh("revfs forget -n --keep-last 1").contains("Would forget 1 of 3 revisions"));
    assert_eq!(sandbox.sh(NUMBERS), "[[1,[]],[2,[1]],[3,[2]]]\n");
}
