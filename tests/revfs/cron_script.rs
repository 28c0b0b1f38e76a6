//! The script of `docs/backups.md`, for a year in which all that can go wrong does.

use std::collections::BTreeSet;
use std::fs;

use jiff::ToSpan;
use jiff::civil::{Date, date};

use crate::backup::as_ordinary_user;
use crate::sandbox::{Sandbox, count};

const PAGE: &str = include_str!("../../docs/backups.md");

/// Stands in for the clock.
const DATED_REVFS: &str = r#"#!/bin/sh
[ "$1" = snapshot ] && shift && set -- snapshot --time "${TONIGHT}T03:17Z" "$@"
exec "$HOME/revfs" "$@"
"#;

const DEFINITIONS: &str = r#"
    export HOME=$PWD/home; cd home; PATH=$PWD/bin:$PATH
    state_of() { (cd $1; find etc data -type f -printf '%p %m %T@ ' -exec md5sum {} ';' | sort | md5sum); }
"#;

/// A state that a night has stored.
struct Stored {
    night: Date,
    state: String,
}

#[test]
fn a_year_of_bad_nights_loses_no_state_that_the_policy_promises() {
    let sandbox = Sandbox::new();
    let user = install(&sandbox);
    let nights = count("NIGHTS", 36) as i64;
    let mut random = fastrand::Rng::with_seed(17);
    let mut files = Vec::new();
    let mut dumps = Vec::new();
    let mut sizes = Vec::new();
    for number in 0..nights {
        let night = date(2025, 1, 1) + (number * 365 / nights).days();
        if number == 0 || random.u8(..4) > 0 {
            user.sh(&format!("head -c 200K /dev/urandom > data/big; echo {night} > etc/note; head -c 50K /dev/urandom > database"));
        }
        let (before, clock, after, complaint) = match number % 12 {
            1 => ("mv data away; mkdir data", None, "rmdir data; mv away data", "data is empty"),
            3 => ("chmod 0 etc", None, "chmod 755 etc", "Permission denied"),
            4 => ("true", Some("1970-01-02"), "true", ""),
            6 => ("mv remote away", None, "mv away remote", "missing or empty"),
            7 => ("mv database away", None, "mv away database", "pg_dumpall ended"),
            9 if number < 12 => ("true", Some("2090-01-01"), "true", ""),
            _ => ("true", None, "true", ""),
        };
        let is_weekly = number * 52 / nights != (number + 1) * 52 / nights || number == nights - 1;
        let tonight = clock.map_or(night.to_string(), str::to_owned);
        user.sh(&format!(
            "{before}; {}",
            if is_weekly { "rm -f server.revfs.checked" } else { "true" }
        ));
        let outcome = user.run(&format!("TONIGHT={tonight} ./backup"));
        let is_as_expected = match complaint {
            "" => outcome.status == 0 && outcome.stderr.is_empty(),
            _ => outcome.status == 1 && outcome.stderr.contains(complaint),
        };
        assert!(is_as_expected && outcome.stdout.is_empty(), "{night}: {}", outcome.stderr);
        let states = user.sh(&format!("{after}; state_of .; md5sum < database"));
        let (of_files, of_dump) = states.trim().split_once('\n').unwrap();
        if clock.is_none() && !matches!(number % 12, 1 | 3) {
            files.push(Stored { night, state: of_files.to_owned() });
        }
        if clock.is_none() && number % 12 != 7 {
            dumps.push(Stored { night, state: of_dump.to_owned() });
        }
        if number >= nights * 2 / 3 && is_weekly && complaint.is_empty() {
            let both = user.sh(
                "du -sb server.revfs remote | cut -f1; ./revfs -R server.revfs find big | wc -l",
            );
            sizes.push(Vec::from_iter(both.lines().map(|size| size.parse::<u64>().unwrap())));
        }
    }

    let restored = user.sh(r#"
        export REVFS_REPO=rescue REVFS_PASSWORD_FILE=password
        rm -rf server.revfs; ./revfs clone remote rescue > /dev/null
        for n in $(./revfs log --json files | jq .number); do ./revfs checkout $n out$n; state_of out$n$PWD; done
        for n in $(./revfs log --json db | jq .number); do ./revfs cat $n:all.sql | md5sum; done"#);
    for stored in promised(&files).chain(promised(&dumps)) {
        assert!(restored.contains(&stored.state), "the state of {} is lost", stored.night);
    }
    assert_sizes_level_off(&sizes, nights as u64);
}

/// Each sample has the bytes of the repository and of the remote, and how many versions of `big` are kept.
fn assert_sizes_level_off(samples: &[Vec<u64>], nights: u64) {
    println!("{samples:?}");
    let (early, late) = samples.split_at(samples.len() / 2);
    let largest =
        |samples: &[Vec<u64>], which: usize| samples.iter().map(|it| it[which]).max().unwrap();
    // The count wavers with the quiet and the misdated nights. Without retention, three nights in four
    // of the sixth of the year between the two halves would add to it.
    assert!(largest(late, 2) <= largest(early, 2) + nights / 6 / 4 + 1, "{samples:?}");
    for sample in samples {
        // A version, with the dump of its night, has 250 KiB. Garbage waits until it is worth rewriting.
        let limit = sample[2] * (250 << 10) * 3 / 2;
        assert!(sample[0] < limit && sample[1] < limit, "{samples:?}");
    }
}

/// Sets up the script and the settings as the page has them, for an ordinary user in `home`.
fn install(sandbox: &Sandbox) -> Sandbox {
    sandbox.sh("mkdir -p repo src home/{bin,etc,data}; echo secret > home/password");
    let home = sandbox.path("home").display().to_string();
    let mut script = PAGE.split("```sh\n").nth(1).unwrap().split("```").next().unwrap().to_owned();
    for (on_the_page, here) in [
        ("=/backup/", "=HOME/"),
        ("/root/backup-", "HOME/"),
        (" /etc", " HOME/etc"),
        ("/srv/", "HOME/"),
    ] {
        assert!(script.contains(on_the_page), "{on_the_page}");
        script = script.replace(on_the_page, &here.replace("HOME", &home));
    }
    let policy = Vec::from_iter(PAGE.lines().filter(|line| line.starts_with("keep-")));
    assert_eq!(policy, ["keep-daily = 14", "keep-weekly = 8", "keep-monthly = 6"]);
    for (name, text) in [
        ("script", script),
        ("settings", format!("remote = \"{home}/remote\"\n{}\n", policy.join("\n"))),
        ("dated", DATED_REVFS.to_owned()),
        ("dump", "#!/bin/sh\nexec cat database\n".to_owned()),
    ] {
        fs::write(sandbox.path(name), text).unwrap();
    }
    sandbox.sh("install script home/backup; install dated home/bin/revfs; install dump home/bin/pg_dumpall");
    let user = as_ordinary_user(sandbox).with(DEFINITIONS);
    user.sh("revfs init server.revfs; cp ../settings server.revfs/config.toml
        REVFS_PASSWORD_FILE=password revfs -R server.revfs sync");
    user
}

/// The last of each of the newest 14 days, 8 weeks and 6 months that have one.
fn promised(stored: &[Stored]) -> impl Iterator<Item = &Stored> {
    let mut periods = [(14, BTreeSet::new()), (8, BTreeSet::new()), (6, BTreeSet::new())];
    stored.iter().rev().filter(move |Stored { night, .. }| {
        let monday = *night - night.weekday().to_monday_zero_offset().days();
        let mut is_promised = false;
        for ((count, seen), start) in
            periods.iter_mut().zip([*night, monday, night.first_of_month()])
        {
            is_promised |= seen.len() < *count && seen.insert(start);
        }
        is_promised
    })
}
