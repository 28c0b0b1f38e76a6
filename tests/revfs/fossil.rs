//! Importing from Fossil, against its own checkouts.

use std::fmt::Write;

use fastrand::Rng;

use crate::git::TOOLS;
use crate::sandbox::{Sandbox, count};

const CHECK_INS: usize = 30;

#[test]
fn a_fossil_repository_matches_fossil_open() {
    let sandbox = Sandbox::mounted().with(TOOLS);
    let script = r#"
        fossil init src.fossil; fossil settings allow-symlinks on -R src.fossil
        mkdir tree; cd tree; fossil open ../src.fossil
        save() { fossil addremove; fossil commit --no-warnings -m "$@"; }
        mkdir dir; echo 1 > dir/file; echo q > '"quoted'; echo s > 'with space'; echo a > a; echo g > gone
        echo run > tool; chmod +x tool; ln -s tool link; save first --tag first
        echo side > side; rm gone; fossil mv --hard 'with space' renamed; save side --branch topic --tag side
        fossil update trunk; rm a; fossil rm a; mkdir a; echo b > a/b; chmod -x tool; save swap --tag swap
        fossil merge topic; save merged --tag merged
        fossil rm --hard dir/file; rm -rf dir; echo d > dir; save last --tag last; cd ..
        revfs import src.fossil
        for name in first side swap merged last; do
            mkdir $name; (cd $name; fossil open ../src.fossil $name; rm .fslckout)
            same_files $name mnt/tags/$name/
        done
        same_files last mnt/work; revfs show --json merged | jq '.parents | length' | grep -x 2"#;
    sandbox.sh(script);
    assert_eq!(sandbox.sh("revfs import src.fossil"), "Nothing new to import\n");
    let alone = "revfs=$(command -v revfs); PATH=/nowhere $revfs import src.fossil";
    sandbox.refuses(alone, 1, "the `fossil` program is missing");
    sandbox.sh("sqlite3 other.db 'create table t(x)'");
    sandbox.refuses("revfs import other.db", 1, "`fossil export` failed");
}

/// A script that makes check-ins with the messages `c1`, `c2` and so on.
fn random_history(rng: &mut Rng) -> String {
    let mut script = r#"
        fossil init src.fossil; mkdir tree; cd tree; fossil open ../src.fossil; fossil settings mtime-changes off
        pick() { fossil ls | sed -n "$(($1 + 1))p"; }
        save() { fossil addremove; fossil commit --no-warnings --allow-empty --allow-conflict --allow-fork -m "$@"; }
        mkdir d; for n in {1..80}; do seq $n > d/$n; done; save c0
    "#.to_owned();
    let mut branches = vec!["trunk".to_owned()];
    for number in 1..=CHECK_INS {
        let branch = rng.choice(&branches).unwrap().clone();
        match rng.u8(..8) {
            0 => writeln!(script, "fossil update {branch}").unwrap(),
            1 => writeln!(script, "exits 0,1 fossil merge {branch}").unwrap(),
            _ => {}
        }
        for step in 0..rng.u8(1..4) {
            // The names sort before `d`, so that what was added lately is often picked again.
            let file = format!("file=$(pick {}); if test -f \"$file\"; then", rng.u8(..6));
            let new = format!("'a {number}.{step}'");
            let change = match rng.u8(..7) {
                0 | 1 => format!("echo {} > {new}", rng.u8(..3)),
                2 | 3 => format!("{file} rm \"$file\"; fi"),
                4 => format!("{file} fossil mv --hard \"$file\" {new}; fi"),
                5 => format!("{file} chmod {} \"$file\"; fi", ["+x", "-x"][rng.usize(..2)]),
                _ => format!("{file} echo {} > \"$file\"; fi", rng.u8(..3)),
            };
            writeln!(script, "{change}").unwrap();
        }
        let mut flags = ["--delta", "--delta", "--baseline"][rng.usize(..3)].to_owned();
        if rng.u8(..6) == 0 {
            branches.push(format!("b{number}"));
            write!(flags, " --branch b{number}").unwrap();
        }
        writeln!(script, "save c{number} {flags} --tag c{number}").unwrap();
    }
    script
}

#[test]
fn random_histories_have_fossils_own_trees() {
    for seed in 0..count("FOSSILS", 1) {
        println!("seed {seed}");
        let sandbox = Sandbox::mounted().with(TOOLS);
        sandbox.sh(&random_history(&mut Rng::with_seed(seed)));
        sandbox.sh(&format!(
            "revfs import src.fossil
            for n in {{1..{CHECK_INS}}}; do
                mkdir c$n; (cd c$n; fossil open ../src.fossil c$n; rm .fslckout); same_files c$n mnt/tags/c$n/
            done"
        ));
    }
}

#[test]
fn a_file_that_a_delta_check_in_deletes_is_gone_and_what_is_left_out_is_named() {
    let sandbox = Sandbox::mounted().with(TOOLS);
    sandbox.sh("fossil init src.fossil; mkdir tree; cd tree; fossil open ../src.fossil
        for n in {1..12}; do echo $n > $n; done; fossil add .; fossil commit -m first
        echo secret > secret; fossil add secret; fossil commit --delta -m added
        fossil rm --hard secret; fossil commit --delta -m removed; echo text | fossil wiki create page");
    sandbox.warns("revfs import src.fossil", "wiki pages, tickets");
    sandbox.sh("rm tree/.fslckout; same_files tree mnt/work; grep secret mnt/revs/latest~1/secret");

    sandbox.sh("sqlite3 src.fossil 'update blob set size = -1, content = null where size = 7'; revfs init other");
    sandbox.warns("revfs -R other import src.fossil", "not received are left out, such as secret");
    assert_eq!(sandbox.sh("revfs -R other find secret"), "");
}
