//! The results and the errnos of each filesystem operation.

use std::fmt::Debug;
use std::sync::Arc;

use bytes::Bytes;
use nix::errno::Errno;
use tempfile::TempDir;

use super::*;
use crate::error::{ErrorKind, Result};
use crate::object::{Content, DirRef, FileRef, Kind, Name, Owner, SeekTarget, Time, TreePath};
use crate::work::testing::{
    self, commit, files, hold, new_branches, open, read_file, remove_file, write_file,
};
use crate::work::{NodeId, Stat, Work};

const ROOT: NodeId = NodeId::ROOT;
const USER: Owner = Owner { uid: 1000, gid: 1000 };
const CAPABILITIES: &[u8] = b"security.capability";

fn new_work() -> (TempDir, Arc<Work>) {
    let (branches, scratch) = new_branches();
    (scratch, open(&branches, "main"))
}

fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

#[track_caller]
fn errno<T: Debug>(result: Result<T>) -> Errno {
    match result.unwrap_err().kind() {
        ErrorKind::Os(code) => Errno::from_raw(code),
        other => panic!("{other:?} is no errno"),
    }
}

/// What `USER` asks for, with a umask of 022.
fn creation(content: Content, mode: u16) -> Creation {
    Creation { content, mode, umask: 0o022, owner: USER }
}

fn create_file(work: &Work, dir: NodeId, text: &str) -> Result<(NodeId, Stat)> {
    create(work, dir, Some(&name(text)), creation(Content::File(FileRef::empty()), 0o666))
}

fn create_dir(work: &Work, dir: NodeId, text: &str) -> Result<(NodeId, Stat)> {
    create(work, dir, Some(&name(text)), creation(Content::Dir(DirRef::empty()), 0o777))
}

/// The file `f` with these bytes, which is held.
fn file_with(work: &Work, bytes: &[u8]) -> NodeId {
    write_file(work, "f", bytes);
    hold(work, "f")
}

fn contents(work: &Work, id: NodeId) -> Bytes {
    read(work, id, 0, usize::MAX).unwrap()
}

fn nlink(work: &Work, id: NodeId) -> u32 {
    work.stat(id).unwrap().nlink
}

fn mode(work: &Work, id: NodeId) -> u16 {
    work.stat(id).unwrap().mode
}

fn chmod(work: &Work, id: NodeId, mode: u16) {
    set_attrs(work, id, &AttrChange { mode: Some(mode), ..AttrChange::default() }).unwrap();
}

fn truncate(work: &Work, id: NodeId, size: u64) -> Result<Stat> {
    set_attrs(work, id, &AttrChange { size: Some(size), ..AttrChange::default() })
}

fn xattr(work: &Work, id: NodeId, name: &[u8]) -> Option<Vec<u8>> {
    xattrs(work, id).unwrap().get(name).map(<[u8]>::to_vec)
}

fn rename_path(work: &Work, from: &str, to: &str, mode: RenameMode) -> Result<()> {
    let split = |path: &str| match path.rsplit_once('/') {
        Some((dir, last)) => (hold(work, dir), name(last)),
        None => (ROOT, name(path)),
    };
    let (from_dir, from_name) = split(from);
    let (to_dir, to_name) = split(to);
    rename(work, (from_dir, &from_name), (to_dir, &to_name), mode)
}

/// An ACL in the kernel's encoding, from tags and permissions.
fn acl(entries: &[(u8, u8)]) -> Vec<u8> {
    let mut bytes = vec![2, 0, 0, 0];
    for &(tag, permissions) in entries {
        bytes.extend([tag, 0, permissions, 0, 0, 0, 0, 0]);
    }
    bytes
}

/// One that also gives a named user everything, and the owning group `r-x`.
fn extended_acl(owner: u8, mask: u8, others: u8) -> Vec<u8> {
    acl(&[(0x01, owner), (0x02, 7), (0x04, 5), (0x10, mask), (0x20, others)])
}

#[test]
fn create_applies_the_umask_and_updates_the_directory() {
    let (_scratch, work) = new_work();
    let (file, stat) = create_file(&work, ROOT, "f").unwrap();
    assert_eq!(stat.kind, Kind::File);
    assert_eq!(stat.mode, 0o644);
    assert_eq!(stat.owner, Some(USER));
    assert_eq!(stat.nlink, 1);
    assert_eq!(work.stat(ROOT).unwrap().mtime, stat.mtime);
    assert_eq!(lookup(&work, ROOT, &name("f")).unwrap(), Some((file, stat)));
    assert_eq!(lookup(&work, ROOT, &name("other")).unwrap(), None);

    let (dir, stat) = create_dir(&work, ROOT, "d").unwrap();
    assert_eq!(stat.nlink, 2);
    assert_eq!(nlink(&work, ROOT), 3);
    assert_eq!(parent(&work, dir), Some(ROOT));
    assert_eq!(parent(&work, ROOT), None);
}

#[test]
fn create_needs_a_free_name_in_a_directory_that_exists() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"");
    assert_eq!(errno(create_file(&work, ROOT, "f")), Errno::EEXIST);
    commit(&work);
    assert_eq!(errno(create_dir(&work, ROOT, "f")), Errno::EEXIST);
    assert_eq!(errno(create_file(&work, file, "x")), Errno::ENOTDIR);

    let (dir, _) = create_dir(&work, ROOT, "d").unwrap();
    remove(&work, ROOT, &name("d"), true).unwrap();
    assert_eq!(errno(create_file(&work, dir, "x")), Errno::ENOENT);
    work.release(dir, 1);
    assert_eq!(errno(create_file(&work, dir, "x")), Errno::ESTALE);
}

#[test]
fn a_symlink_keeps_its_target_and_its_whole_mode() {
    let (_scratch, work) = new_work();
    let new = creation(Content::symlink(b"../target").unwrap(), 0o777);
    let (id, stat) = create(&work, ROOT, Some(&name("l")), new).unwrap();
    assert_eq!(stat.mode, 0o777);
    assert_eq!(read_link(&work, id).unwrap(), "../target");
    assert_eq!(errno(read_link(&work, ROOT)), Errno::EINVAL);
    assert_eq!(errno(truncate(&work, id, 0)), Errno::EINVAL);
}

#[test]
fn a_setgid_directory_passes_on_its_group_and_to_directories_the_bit() {
    let (_scratch, work) = new_work();
    let owner = Some(Owner { uid: 1, gid: 50 });
    let change = AttrChange { mode: Some(0o2775), owner, ..AttrChange::default() };
    set_attrs(&work, ROOT, &change).unwrap();
    let (_, file) = create_file(&work, ROOT, "f").unwrap();
    assert_eq!(file.owner, Some(Owner { uid: USER.uid, gid: 50 }));
    assert_eq!(file.mode, 0o644);
    let (_, dir) = create_dir(&work, ROOT, "d").unwrap();
    assert_eq!(dir.mode, 0o2755);
}

#[test]
fn a_temporary_file_has_no_name_until_it_is_linked() {
    let (_scratch, work) = new_work();
    let new = creation(Content::File(FileRef::empty()), 0o600);
    let (id, stat) = create(&work, ROOT, None, new).unwrap();
    assert_eq!(stat.nlink, 0);
    write(&work, id, 0, b"data").unwrap();
    write_file(&work, "other", b"");
    commit(&work);
    assert_eq!(files(&work), ["other="]);
    link(&work, id, ROOT, &name("f")).unwrap();
    assert_eq!(nlink(&work, id), 1);
    assert_eq!(files(&work), ["f=data", "other="]);
}

#[test]
fn link_refuses_a_directory_and_a_name_that_is_taken() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"");
    let (dir, _) = create_dir(&work, ROOT, "d").unwrap();
    assert_eq!(errno(link(&work, dir, ROOT, &name("new"))), Errno::EPERM);
    assert_eq!(errno(link(&work, file, ROOT, &name("d"))), Errno::EEXIST);
    assert_eq!(nlink(&work, file), 1);
}

#[test]
fn a_write_to_a_stored_hard_link_reaches_names_that_were_never_looked_up() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    let file = file_with(&work, b"old");
    write_file(&work, "far/away/other", b"");
    link(&work, file, hold(&work, "far/away"), &name("g")).unwrap();
    commit(&work);

    let work = open(&branches, "main");
    let file = hold(&work, "f");
    assert_eq!(nlink(&work, file), 2);
    write(&work, file, 0, b"new").unwrap();
    assert_eq!(hold(&work, "far/away/g"), file);
    remove_file(&work, "f");
    assert_eq!(nlink(&work, file), 1);
    assert_eq!(files(&work), ["far/away/g=new", "far/away/other="]);
}

#[test]
fn a_file_takes_65_000_names_and_no_more() {
    let (_scratch, work) = new_work();
    let file = testing::create(&work, ROOT, &name("1"), Content::Fifo).unwrap();
    for number in 2..=65_000 {
        link(&work, file, ROOT, &name(&number.to_string())).unwrap();
    }
    assert_eq!(nlink(&work, file), 65_000);
    assert_eq!(errno(link(&work, file, ROOT, &name("0"))), Errno::EMLINK);
}

#[test]
fn remove_checks_the_kind_and_that_a_directory_is_empty() {
    let (_scratch, work) = new_work();
    write_file(&work, "d/inner", b"");
    write_file(&work, "f", b"");
    commit(&work);
    assert_eq!(errno(remove(&work, ROOT, &name("missing"), false)), Errno::ENOENT);
    assert_eq!(errno(remove(&work, ROOT, &name("d"), false)), Errno::EISDIR);
    assert_eq!(errno(remove(&work, ROOT, &name("f"), true)), Errno::ENOTDIR);
    assert_eq!(errno(remove(&work, ROOT, &name("d"), true)), Errno::ENOTEMPTY);
    remove_file(&work, "d/inner");
    remove(&work, ROOT, &name("d"), true).unwrap();
    assert_eq!(lookup(&work, ROOT, &name("d")).unwrap(), None);
    assert_eq!(nlink(&work, ROOT), 2);
}

#[test]
fn an_unlinked_file_works_until_it_is_released() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"one");
    remove_file(&work, "f");
    write(&work, file, 3, b" two").unwrap();
    write_file(&work, "other", b"");
    commit(&work);
    assert_eq!(nlink(&work, file), 0);
    assert_eq!(contents(&work, file), "one two");
    work.release(file, 1);
    assert_eq!(errno(work.stat(file)), Errno::ESTALE);
}

#[test]
fn rename_replaces_or_refuses_as_its_mode_says() {
    let (_scratch, work) = new_work();
    write_file(&work, "a", b"one");
    write_file(&work, "b", b"two");
    commit(&work);
    let moved = hold(&work, "a");
    let replaced = hold(&work, "b");
    assert_eq!(errno(rename_path(&work, "x", "b", RenameMode::Replace)), Errno::ENOENT);
    assert_eq!(errno(rename_path(&work, "a", "b", RenameMode::NoReplace)), Errno::EEXIST);
    assert_eq!(errno(rename_path(&work, "a", "x", RenameMode::Exchange)), Errno::ENOENT);

    rename_path(&work, "a", "c", RenameMode::NoReplace).unwrap();
    assert_eq!(files(&work), ["b=two", "c=one"]);
    rename_path(&work, "c", "b", RenameMode::Replace).unwrap();
    assert_eq!(files(&work), ["b=one"]);
    assert_eq!(hold(&work, "b"), moved);
    assert_eq!(nlink(&work, replaced), 0);
    assert_eq!(contents(&work, replaced), "two");
}

#[test]
fn an_exchange_swaps_a_file_and_a_directory_with_their_counts() {
    let (_scratch, work) = new_work();
    write_file(&work, "left/x", b"file");
    write_file(&work, "right/y/inner", b"in a directory");
    rename_path(&work, "left/x", "right/y", RenameMode::Exchange).unwrap();
    assert_eq!(files(&work), ["left/x/inner=in a directory", "right/y=file"]);
    assert_eq!(nlink(&work, hold(&work, "left")), 3);
    assert_eq!(nlink(&work, hold(&work, "right")), 2);
}

#[test]
fn rename_refuses_the_wrong_kind_a_full_directory_and_a_cycle() {
    let (_scratch, work) = new_work();
    write_file(&work, "f", b"");
    write_file(&work, "d/sub/inner", b"");
    create_dir(&work, ROOT, "empty").unwrap();
    let refusal = |from, to, mode| errno(rename_path(&work, from, to, mode));
    assert_eq!(refusal("f", "empty", RenameMode::Replace), Errno::EISDIR);
    assert_eq!(refusal("empty", "f", RenameMode::Replace), Errno::ENOTDIR);
    assert_eq!(refusal("empty", "d", RenameMode::Replace), Errno::ENOTEMPTY);
    assert_eq!(refusal("d", "d/sub/d", RenameMode::Replace), Errno::EINVAL);
    assert_eq!(refusal("d/sub/inner", "d", RenameMode::Exchange), Errno::EINVAL);
    rename_path(&work, "d", "empty", RenameMode::Replace).unwrap();
    assert_eq!(files(&work), ["empty/sub/inner=", "f="]);
    assert_eq!(nlink(&work, ROOT), 3);
}

#[test]
fn a_rename_between_two_names_of_one_file_does_nothing() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"one");
    link(&work, file, ROOT, &name("g")).unwrap();
    rename_path(&work, "f", "g", RenameMode::Replace).unwrap();
    assert_eq!(files(&work), ["f=one", "g=one"]);
}

#[test]
fn a_listing_shows_each_name_once_while_others_come_and_go() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    // More than two steps of the scan.
    let stored: Vec<String> = (100..700).map(|number| number.to_string()).collect();
    for text in &stored {
        testing::create(&work, ROOT, &name(text), Content::Fifo).unwrap();
    }
    commit(&work);

    let work = open(&branches, "main");
    let mut seen = Vec::new();
    let mut offset = 0;
    let mut read_up_to = |limit: usize| {
        list(&work, ROOT, offset, &mut |next, name, _, _| {
            if seen.len() == limit {
                return false;
            }
            seen.push(name.as_os_str().display().to_string());
            offset = next;
            true
        })
        .unwrap();
    };
    read_up_to(10);
    for removed in ["100", "150", "650"] {
        remove_file(&work, removed);
    }
    for added in ["0", "9"] {
        write_file(&work, added, b"");
    }
    read_up_to(usize::MAX);

    let mut expected = stored;
    expected.retain(|text| text != "150" && text != "650");
    expected.extend(["0".to_owned(), "9".to_owned()]);
    expected.sort();
    seen.sort();
    assert_eq!(seen, expected);
}

#[test]
fn writes_lie_over_stored_data_and_leave_zeros_in_a_gap() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"0123456789");
    commit(&work);
    write(&work, file, 2, b"abcde").unwrap();
    write(&work, file, 3, b"X").unwrap();
    write(&work, file, 12, b"end").unwrap();
    assert_eq!(contents(&work, file), "01aXcde789\0\0end");
    assert_eq!(read(&work, file, 5, 3).unwrap(), "de7");
    assert_eq!(read(&work, file, 13, 100).unwrap(), "nd");
    assert_eq!(read(&work, file, 100, 1).unwrap(), "");
}

#[test]
fn data_needs_a_regular_file_and_an_offset_that_the_kernel_can_hold() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"");
    let max = i64::MAX as u64;
    assert_eq!(errno(write(&work, ROOT, 0, b"x")), Errno::EINVAL);
    assert_eq!(errno(read(&work, ROOT, 0, 1)), Errno::EINVAL);
    assert_eq!(errno(seek(&work, ROOT, 0, SeekTarget::Hole)), Errno::EINVAL);
    assert_eq!(errno(truncate(&work, ROOT, 0)), Errno::EISDIR);
    assert_eq!(errno(write(&work, file, max, b"x")), Errno::EFBIG);
    assert_eq!(errno(write(&work, file, u64::MAX, b"x")), Errno::EFBIG);
    assert_eq!(errno(extend(&work, file, max + 1)), Errno::EFBIG);
    assert_eq!(errno(zero(&work, file, 0..max + 1, true)), Errno::EFBIG);
    write(&work, file, max - 1, b"x").unwrap();
    assert_eq!(work.stat(file).unwrap().size, max);
}

#[test]
fn what_a_truncation_cut_off_reads_as_zeros_when_the_file_grows() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"stored");
    commit(&work);
    write(&work, file, 6, b"logged").unwrap();
    assert_eq!(truncate(&work, file, 3).unwrap().size, 3);
    extend(&work, file, 2).unwrap();
    assert_eq!(contents(&work, file), "sto");
    extend(&work, file, 8).unwrap();
    assert_eq!(contents(&work, file), "sto\0\0\0\0\0");
}

#[test]
fn a_truncation_sets_the_mtime_unless_one_is_given() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"data");
    let then = Time::from_secs(1000);
    let change = AttrChange { size: Some(2), mtime: Some(then), ..AttrChange::default() };
    assert_eq!(set_attrs(&work, file, &change).unwrap().mtime, then);
    let change = AttrChange { atime: Some(Time::from_secs(5)), ..AttrChange::default() };
    let stat = set_attrs(&work, file, &change).unwrap();
    assert_eq!(stat.atime, Time::from_secs(5));
    assert_eq!(stat.mtime, then);
    let stat = truncate(&work, file, 1).unwrap();
    assert_eq!(stat.mtime, stat.ctime);
}

#[test]
fn a_hole_frees_its_bytes_and_grows_the_file_only_if_asked() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"abcdefghij");
    zero(&work, file, 2..4, true).unwrap();
    zero(&work, file, 9..20, true).unwrap();
    assert_eq!(contents(&work, file), "ab\0\0efghi\0");
    assert_eq!(work.stat(file).unwrap().allocated, 7);
    zero(&work, file, 15..20, false).unwrap();
    assert_eq!(work.stat(file).unwrap().size, 20);
    assert_eq!(work.stat(file).unwrap().allocated, 7);
}

#[test]
fn seek_finds_the_same_holes_before_and_after_a_snapshot() {
    const MIB: u64 = 1 << 20;
    let (_scratch, work) = new_work();
    let file = file_with(&work, &[1; 20_000]);
    write(&work, file, MIB, &[2; 20_000]).unwrap();
    truncate(&work, file, 2 * MIB).unwrap();
    let next_hole = |offset| seek(&work, file, offset, SeekTarget::Hole).unwrap();
    let next_data = |offset| seek(&work, file, offset, SeekTarget::Data).unwrap();
    for _ in 0..2 {
        assert_eq!(next_data(5), Some(5));
        assert_eq!(next_hole(5), Some(20_000));
        assert_eq!(next_hole(30_000), Some(30_000));
        assert_eq!(next_data(30_000), Some(MIB));
        assert_eq!(next_hole(MIB), Some(MIB + 20_000));
        assert_eq!(next_data(MIB + 20_000), None);
        assert_eq!(next_hole(2 * MIB), None);
        commit(&work);
    }
}

#[test]
fn a_copy_logs_no_data_and_does_not_follow_its_source() {
    let (_scratch, work) = new_work();
    let source = file_with(&work, &[b's'; 100_000]);
    let (target, _) = create_file(&work, ROOT, "target").unwrap();
    let log_bytes = work.state.lock().log.bytes();
    let from = CopySource::Node(source);
    assert_eq!(copy(&work, from, 10..200_000, (target, 1)).unwrap(), 99_990);
    assert!(work.state.lock().log.bytes() < log_bytes + 1000);
    assert_eq!(copy(&work, from, 100_000..100_001, (target, 500_000)).unwrap(), 0);

    write(&work, source, 10, b"changed").unwrap();
    assert_eq!(read(&work, target, 0, 4).unwrap(), "\0sss");
    assert_eq!(work.stat(target).unwrap().size, 99_991);
}

#[test]
fn a_part_of_a_stored_file_can_be_copied() {
    let (_scratch, work) = new_work();
    write_file(&work, "old", b"0123456789");
    commit(&work);
    let entry = work.committed().find(work.store(), &TreePath::parse("old").unwrap()).unwrap();
    let from = CopySource::Stored(entry.unwrap().as_file().unwrap());
    let target = file_with(&work, b"abcdef");
    assert_eq!(copy(&work, from, 2..5, (target, 1)).unwrap(), 3);
    assert_eq!(read_file(&work, "f").unwrap(), "a234ef");
}

#[test]
fn xattrs_are_created_replaced_and_removed_as_their_mode_says() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"");
    let set = |value: &[u8], mode| set_xattr(&work, file, b"user.x", value, mode);
    assert_eq!(errno(set(b"0", XattrMode::Replace)), Errno::ENODATA);
    set(b"1", XattrMode::Create).unwrap();
    assert_eq!(errno(set(b"2", XattrMode::Create)), Errno::EEXIST);
    set(b"3", XattrMode::Replace).unwrap();
    assert_eq!(errno(set(&vec![0; 16 << 20], XattrMode::Set)), Errno::ENOSPC);
    assert_eq!(xattr(&work, file, b"user.x").unwrap(), b"3");

    remove_xattr(&work, file, b"user.x").unwrap();
    assert_eq!(errno(remove_xattr(&work, file, b"user.x")), Errno::ENODATA);
    remove_xattr(&work, file, ACCESS_ACL).unwrap();
    assert!(xattrs(&work, file).unwrap().is_empty());
}

#[test]
fn an_access_acl_and_the_mode_follow_each_other() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"");
    let set = |value: &[u8]| set_xattr(&work, file, ACCESS_ACL, value, XattrMode::Set);
    set(&extended_acl(6, 7, 0)).unwrap();
    assert_eq!(mode(&work, file), 0o670);
    chmod(&work, file, 0o4541);
    assert_eq!(mode(&work, file), 0o4541);
    assert_eq!(xattr(&work, file, ACCESS_ACL), Some(extended_acl(5, 4, 1)));

    // This one says no more than a mode does.
    set(&acl(&[(0x01, 6), (0x04, 4), (0x20, 0)])).unwrap();
    assert_eq!(mode(&work, file), 0o4640);
    assert_eq!(xattr(&work, file, ACCESS_ACL), None);

    assert_eq!(errno(set(b"junk")), Errno::EINVAL);
    assert_eq!(errno(set(&acl(&[(0x01, 6), (0x04, 4)]))), Errno::EINVAL);
    assert_eq!(errno(set(&[extended_acl(6, 7, 0), vec![0]].concat())), Errno::EINVAL);
}

#[test]
fn a_default_acl_is_inherited_in_place_of_the_umask() {
    let (_scratch, work) = new_work();
    let default = extended_acl(7, 7, 1);
    set_xattr(&work, ROOT, DEFAULT_ACL, &default, XattrMode::Set).unwrap();

    let (file, stat) = create_file(&work, ROOT, "f").unwrap();
    assert_eq!(stat.mode, 0o660);
    assert_eq!(xattr(&work, file, ACCESS_ACL), Some(extended_acl(6, 6, 0)));
    assert_eq!(xattr(&work, file, DEFAULT_ACL), None);

    let (dir, stat) = create_dir(&work, ROOT, "d").unwrap();
    assert_eq!(stat.mode, 0o771);
    assert_eq!(xattr(&work, dir, DEFAULT_ACL), Some(default));
}

#[test]
fn a_write_drops_capabilities() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"");
    set_xattr(&work, file, CAPABILITIES, b"caps", XattrMode::Set).unwrap();
    write(&work, file, 0, b"x").unwrap();
    assert_eq!(xattr(&work, file, CAPABILITIES), None);
}

#[test]
fn chown_drops_the_capabilities_of_a_file_and_not_of_a_directory() {
    let (_scratch, work) = new_work();
    let file = file_with(&work, b"");
    let chown = AttrChange { owner: Some(USER), ..AttrChange::default() };
    for id in [file, ROOT] {
        set_xattr(&work, id, CAPABILITIES, b"caps", XattrMode::Set).unwrap();
        assert_eq!(set_attrs(&work, id, &chown).unwrap().owner, Some(USER));
    }
    assert_eq!(xattr(&work, file, CAPABILITIES), None);
    assert!(xattr(&work, ROOT, CAPABILITIES).is_some());
}
