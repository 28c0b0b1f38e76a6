//! `--touch`, against `make` and inotify.

use std::collections::BTreeSet;

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

use crate::sandbox::Sandbox;

/// Has `main` and `side`, which differ in `source`, and an `out` that was built on `main`.
fn built() -> Sandbox {
    let sandbox = Sandbox::mounted();
    sandbox.sh(
        r"cd mnt/work; printf 'out: source\n\t@cp source out\n' > Makefile; echo out > .revfsignore
        echo side > source; revfs snapshot; revfs branch side
        echo main > source; touch extra; revfs snapshot; make",
    );
    sandbox
}

#[test]
fn make_follows_each_update_and_no_revision_is_made_for_it() {
    let sandbox = built();
    sandbox.warns("revfs switch side; revfs switch main", "has changed and has an older mtime");
    sandbox.transcript(
        "
        $ cd mnt/work; before=$(stat -c %y Makefile); after() { revfs \"$@\" > /dev/null; make -s; cat out; }
        $ after switch --touch side
        side
        $ revfs status | tail -1
        No pending edits
        $ echo 'touch = true' > ../../repo/config.toml; after merge main
        main
        $ after restore 1; after restore latest; after undo; after restore latest; after branch -f side 1
        side
        main
        side
        main
        side
        $ revfs restore latest; cd ../..; revfs unmount mnt; revfs mount repo mnt
        Nothing differs from revision 1
        $ same \"$before\" \"$(stat -c %y mnt/work/Makefile)\"; revfs log --oneline main..side; readlink mnt/latest
        revs/1
        $ touch mnt/work/source; revfs status | tail -1
          metadata source
        ",
    );
}

#[test]
fn a_watcher_hears_of_what_changed_and_of_nothing_else() {
    let sandbox = built();
    let inotify = Inotify::init(InitFlags::IN_NONBLOCK).unwrap();
    let wanted =
        [AddWatchFlags::IN_MODIFY, AddWatchFlags::IN_ATTRIB, AddWatchFlags::IN_CLOSE_WRITE];
    inotify.add_watch(&sandbox.path("mnt/work"), AddWatchFlags::from_iter(wanted)).unwrap();
    sandbox.sh("revfs switch --touch side");
    let events = inotify.read_events().unwrap();
    let names = BTreeSet::from_iter(events.iter().map(|event| event.name.clone()));
    // The directory itself stands for the name that it has lost.
    assert_eq!(names, BTreeSet::from([None, Some("source".into())]));
    for kind in wanted {
        assert!(
            events.iter().any(|event| event.name.is_some() && event.mask.contains(kind)),
            "{kind:?}"
        );
    }
}
