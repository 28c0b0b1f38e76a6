//! Random edits, restores, switches and merges on a mount whose caches are kept warm.

use fastrand::Rng;

use crate::sandbox::Sandbox;

const ROUNDS: usize = 30;

/// `check` compares `work/`, as the kernel has it cached, with the same tree once it is stored.
const PRELUDE: &str = r#"
    cd mnt/work
    echo ignored >.revfsignore; revfs snapshot; revfs branch other; echo kept >ignored
    describe() (
        cd "$1"
        find . -mindepth 1 ! -name ignored -printf '%p %y %m %n %s %T@ %l\n' | sort
        grep -r --exclude ignored . | sort
        exits 0,1 stat -c %n {a,b,c}{,/{a,b,c}} 2>/dev/null
    )
    check() {
        describe . >$HOME/cached
        find . ! -type d -printf '%i %n\n' | sort | uniq -c | awk '$1 != $3 { exit 1 }'
        revfs snapshot; describe ../latest/ | diff $HOME/cached -
        same "$(cat ignored)" kept
    }
    is_like() { same "$(describe .)" "$(describe $1)"; }
    restore() {
        exits 0,1 revfs restore "$@" 2>$HOME/error
        if test $status = 1; then grep 'has no' $HOME/error; fi
    }
    merge() {
        exits 0,5 revfs merge $1
        if test $status = 0; then return; fi
        describe . >/dev/null
        if test $2 = true; then revfs merge --abort; is_like ../latest/; return; fi
        revfs status --json | jq -r '.merge.conflicts[] | .copy // .path' | xargs rm -rf
        revfs merge --continue
    }
"#;

fn path(rng: &mut Rng) -> String {
    let names: Vec<_> = (0..rng.u8(1..3)).map(|_| rng.choice(["a", "b", "c"]).unwrap()).collect();
    names.join("/")
}

fn edit(rng: &mut Rng) -> String {
    let one = path(rng);
    let other = path(rng);
    let command = match rng.u8(..10) {
        0 | 1 => format!("mkdir -p {one}"),
        2 => format!("rm -r {one}"),
        3 => format!("mv -T {one} {other}"),
        4 | 5 => format!("ln -fT {one} {other}"),
        6 => format!("chmod 7{}0 {one}", rng.u8(..8)),
        _ => format!("tee -a {one} <<< {}", rng.u32(..)),
    };
    // Many edits fail, as when a directory is missing.
    format!("exits 0,1 {command} &>/dev/null\n")
}

#[test]
fn the_mount_always_shows_what_is_stored() {
    for seed in 0..2 {
        let mut rng = Rng::with_seed(seed);
        let mut script = PRELUDE.to_owned();
        let mut branches = ["main", "other"];
        for round in 0..ROUNDS {
            script.extend((0..6).map(|_| edit(&mut rng)));
            script += "describe . >/dev/null\n";
            let revision = rng.usize(1..=round / 2 + 1);
            script += &match rng.u8(..8) {
                0 => {
                    format!("restore {revision}; is_like ../revs/{revision}")
                }
                1 | 2 => format!("restore {revision} -- {}", path(&mut rng)),
                3 | 4 => format!("merge {} {}", branches[1], rng.u8(..3) == 0),
                _ => {
                    branches.reverse();
                    format!("revfs switch {}", branches[0])
                }
            };
            script += "\ncheck\n";
        }
        Sandbox::mounted().sh(&format!("{script}revfs verify"));
    }
}
