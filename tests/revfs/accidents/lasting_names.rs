//! No name outlives its data, and no write to an open file is stranded in silence.

use crate::sandbox::Sandbox;

#[test]
fn a_copy_from_a_forgotten_revision_fails_or_is_whole() {
    for dir in ["changes/2/added", "revs/2"] {
        let sandbox = Sandbox::mounted();
        sandbox.sh(&format!(
            "echo keep > mnt/work/keep; revfs snapshot
            head -c 20000 /dev/urandom | tee data > mnt/work/lost; revfs snapshot
            rm mnt/work/lost; revfs snapshot
            cd mnt/{dir}; ls -l; revfs forget 2; revfs compact
            exits 0,1 cp lost ~/mnt/work/rescued; copied=$status; cd
            revfs snapshot --allow-empty; revfs compact; revfs verify
            if test $copied = 0; then cmp data mnt/latest/rescued; fi"
        ));
    }
}

#[test]
fn sync_takes_a_file_that_is_open_for_writing_for_a_pending_edit() {
    Sandbox::mounted().sh("echo one > mnt/work/log; revfs snapshot; revfs sync remote
        revfs clone remote other; revfs mount other there; echo two >> there/work/log
        revfs -R other snapshot; revfs -R other sync remote
        exec 7>> mnt/work/log
        revfs sync remote | grep 'open files are in the way'
        echo precious >&7; exec 7>&-
        same \"$(xargs < mnt/work/log)\" 'one precious'");
}

#[test]
fn import_takes_a_file_that_is_open_for_writing_for_a_pending_edit() {
    Sandbox::mounted().sh("git init -q -b main source
        commit() {
            echo $1 >> source/log; git -C source add log
            git -C source -c user.name=Test -c user.email=test@example.org commit -m $1
        }
        commit one; revfs import source; commit two
        exec 7>> mnt/work/log
        exits 0,1,5 revfs import source &> said; grep 'open for writing' said
        echo precious >&7; exec 7>&-
        same \"$(xargs < mnt/work/log)\" 'one precious'");
}
