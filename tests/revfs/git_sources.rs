//! Git repositories of every kind: what an import brings along, and what it says of the rest.

use crate::git::{TOOLS, with_source};
use crate::sandbox::Sandbox;
use crate::support::damage::{flip, noise};

#[test]
fn the_sources_head_becomes_the_current_branch_beside_a_main() {
    let sandbox = Sandbox::mounted().with(TOOLS);
    sandbox.sh(
        "git init -q -b main src; cd src; commit one; git switch -qc develop; touch f; commit two",
    );
    assert!(sandbox.sh("revfs import src; test -e mnt/work/f").ends_with("on branch develop\n"));
}

#[test]
fn a_broken_ref_is_named_and_stops_nothing() {
    let sandbox = with_source();
    sandbox.sh("cd src/.git/refs; mkdir -p remotes/origin; : > remotes/origin/empty; head -c 41 /dev/zero > heads/nuls
        printf '%040d\\n' 0 > tags/null");
    let said = sandbox.sh("revfs import src 2>&1; test -e mnt/branches/topic/side");
    for name in ["origin/empty", "heads/nuls", "tags/null"] {
        assert!(said.contains(name), "{said}");
    }
}

#[test]
fn submodules_notes_and_stashes_draw_a_warning() {
    let sandbox = with_source();
    let said = sandbox.sh(
        "(cd src; git notes add -m note; echo more >> kept; git stash -q); revfs import src 2>&1",
    );
    for warning in [
        "submodules, such as module,",
        "refs/notes/commits: Git's notes",
        "refs/stash: Git's stashes",
    ] {
        assert!(said.contains(warning), "{said}");
    }
}

#[test]
fn lfs_contents_show_as_the_files_and_go_back_as_pointers() {
    let sandbox = Sandbox::mounted().with(TOOLS);
    sandbox.sh(
        "git lfs install --skip-repo; git init -q -b main src; cd src; git lfs track '*.bin'
        head -c 3M /dev/urandom > video.bin; echo gone > gone.bin; : > empty.bin; commit one
        echo more >> video.bin; cp video.bin copy.bin; commit two
        rm $(grep -rlx gone .git/lfs/objects)",
    );
    sandbox.warns("revfs import src", "missing or damaged, such as gone.bin");
    sandbox.sh("cmp {src,mnt/work}/video.bin; cmp {src,mnt/work}/copy.bin; grep sha256 mnt/work/gone.bin
        revfs export --git back.git; same_refs src back.git
        git init -q --bare piped.git; revfs export --stream | git -C piped.git fast-import --quiet; same_refs src piped.git
        echo edited >> mnt/work/video.bin; rm mnt/work/gone.bin; revfs snapshot; revfs export --git back.git
        git clone -q back.git cloned; cmp {cloned,mnt/work}/video.bin; cmp {cloned,src}/copy.bin");
    // Neither a pointer, nor a file that Git LFS does not look after, may become a pointer.
    sandbox.sh("cd mnt/work; cat ../../src/video.bin > copy.bin; mv copy.bin copy.dat; git -C ~/src show HEAD:video.bin > video.bin; revfs snapshot
        cd ~; revfs export --git back.git; git -C cloned pull -q; cmp {cloned,src}/video.bin; cmp cloned/copy.dat src/video.bin");
    sandbox.warns("revfs export --stream > /dev/null", "only the pointers");
    sandbox.warns(
        "revfs init other; git -C src fast-export --all | revfs -R other import -",
        "a stream lacks their",
    );
}

#[test]
fn bundles_and_sha256_repositories_import_through_git() {
    let sandbox = with_source();
    sandbox.sh("git -C src bundle create -q ../all.bundle --all; revfs import all.bundle; matches_git src master
        revfs export --git back.git; same_refs src back.git
        git -C src bundle create -q ../part.bundle master~1..master");
    sandbox.refuses("revfs import part.bundle", 1, "only a part of the history");
    sandbox.refuses("revfs import <(head -c 1000 all.bundle)", 1, "cannot come through a pipe");

    sandbox.sh("git init -q --object-format=sha256 -b dev long; cd long; echo 1 > f; commit one; git branch main
        mkdir module; git update-index --add --cacheinfo 160000,$(git rev-parse HEAD),module; echo 2 > f; commit two; git tag -am tag v1
        git -c advice.nestedTag=false tag -am outer v2 v1; git checkout -q --detach; echo 3 > f; commit three");
    sandbox.warns("revfs init other; revfs -R other import long", "its ids are SHA-256");
    assert_eq!(sandbox.sh("revfs -R other cat latest:f v1:f main:f"), "3\n2\n1\n");
}

/// Debian 12's Git is too old to make one, and can then only refuse it.
#[test]
fn a_reftable_repository_imports_through_a_git_that_reads_it() {
    let sandbox = with_source();
    if sandbox.run("git clone -q --mirror --ref-format=reftable src table.git").status == 0 {
        sandbox.sh("revfs import table.git; revfs export --git back.git; same_refs src back.git");
    }
    sandbox.sh("git clone -q --mirror src other.git; mkdir other.git/reftable");
    let without_git = "revfs=$(command -v revfs); PATH=/nowhere $revfs import other.git";
    sandbox.refuses(without_git, 1, "git fast-export --all --use-done-feature | revfs import -");
}

#[test]
fn a_first_import_ends_compacted() {
    let sandbox = with_source();
    sandbox.sh("cd src; for n in {1..20}; do sed -i ${n}000d large; commit $n; done");
    let report = sandbox.json("revfs import src > /dev/null; revfs compact -n --json");
    assert_eq!(report["repacked_objects"], 0, "{report}");
}

#[test]
fn a_backup_of_the_checkout_shows_only_real_changes() {
    let sandbox = with_source().with("save() { revfs snapshot --from clone --exclude .git --json | jq -c '[.created, .files_changed]'; }");
    sandbox.transcript(
        "
        $ revfs import src > /dev/null; (umask 002; git clone -q src clone); save; rm -r clone; git clone -q src clone
        [false,0]
        $ echo more >> clone/kept; chmod 600 clone/tool; save; revfs diff latest~ latest | grep '^[#d]'
        [true,2]
        diff --git a/kept b/kept
        # tool: mode 0644 => 0600
        # tool: owner none => 0:0
        $ chmod g+w clone clone/a; chown bin clone/a.b; touch -d 2001-01-01 clone/empty; save > /dev/null
        $ cd mnt/latest; stat -c %a a; stat -c %U a.b; date -r empty +%F
        664
        bin
        2001-01-01
        ",
    );
}

#[test]
fn neither_git_nor_fossil_takes_the_stream_of_a_failed_export() {
    let sandbox = Sandbox::mounted().with(TOOLS);
    let bytes = noise(&sandbox, "file", 9000);
    sandbox.sh("touch mnt/work/first; revfs snapshot; cp file mnt/work; revfs unmount mnt; git init -q --bare git");
    flip(&sandbox, "repo/db/*.blob", &bytes[100..132]);
    sandbox.sh("exits 4 revfs export --stream > damaged; exits 1 revfs -R nowhere export --stream > unopened
        head -n -2 damaged > killed; grep '^commit' killed
        for stream in damaged unopened killed; do exits 128 git -C git fast-import --quiet < $stream; done
        for stream in damaged unopened; do exits 1 fossil import --git $stream.fossil < $stream; done
        exits 1 git -C git show-ref");
}
