//! The bytes of the log, replay after each kind of crash, closing, and log cleaning.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use twox_hash::XxHash3_64;

use super::append::{Log, LogStart};
use super::checkpoint::has_checkpoint;
use super::cleaning::{clean_log, clean_log_eagerly, clean_segments};
use super::close::close_layer;
use super::files::LogId;
use super::op::{Action, Binding, Op};
use super::record::RecordHeader;
use super::segment::DataBlock;
use crate::error::ErrorKind;
use crate::object::{
    Content, Encoder, Entry, FileId, FileRef, Id, Link, LinkId, Name, Time, TreePath,
};
use crate::progress::NoProgress;
use crate::store::Incident;
use crate::work::testing::{
    commit, files, hold, new_branches, open, read_file, remove_file, write_file,
};
use crate::work::tree::extents::{Extent, Origin};
use crate::work::tree::node::{Meta, NodeId};
use crate::work::{BranchLock, IgnoreRules, Work, damaged_copies, damaged_files, ops};

fn segment_paths(work: &Work) -> Vec<PathBuf> {
    work.state
        .lock()
        .log
        .all_segments()
        .iter()
        .map(|segment| work.store().dir().file(&segment.name))
        .collect()
}

fn log_bytes(work: &Work) -> u64 {
    work.state.lock().log.bytes()
}

fn rotate(work: &Work) {
    work.state.lock().log.rotate();
}

/// Where `text` first occurs in a segment.
fn offset_of(segment: &Path, text: &[u8]) -> u64 {
    let bytes = fs::read(segment).unwrap();
    bytes.windows(text.len()).position(|window| window == text).unwrap() as u64
}

fn flip_byte(segment: &Path, offset: u64) {
    let file = File::options().read(true).write(true).open(segment).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

fn truncate(segment: &Path, len: u64) {
    File::options().write(true).open(segment).unwrap().set_len(len).unwrap();
}

fn incidents(work: &Work) -> Vec<String> {
    let stored = Incident::stored(work.store()).map(Result::unwrap);
    stored.chain(work.incidents()).map(|incident| incident.description).collect()
}

fn write_three_files(work: &Work) {
    write_file(work, "a", b"first");
    write_file(work, "b", b"second");
    write_file(work, "c", b"third");
}

#[test]
fn a_header_has_the_bytes_of_format_1_and_every_one_is_checked() {
    let header = RecordHeader { data_len: 1, ops_len: 2, sequence: 3, synced: 4, ops_checksum: 5 };
    let bytes = header.to_bytes(7);
    let fields = b"rvl1\x01\0\0\0\x02\0\0\0\x03\0\0\0\0\0\0\0\x04\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0";
    assert_eq!(bytes[..36], *fields);
    assert_eq!(bytes[36..], XxHash3_64::oneshot_with_seed(7, fields).to_le_bytes());

    assert_eq!(RecordHeader::parse(&bytes, 7), Some(header));
    assert_eq!(RecordHeader::parse(&bytes, 8), None);
    assert_eq!(RecordHeader::parse(&bytes[..43], 7), None);
    for index in 0..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[index] ^= 1;
        assert_eq!(RecordHeader::parse(&damaged, 7), None, "byte {index}");
    }
}

#[test]
fn operations_have_the_bytes_of_format_1() {
    let (branches, _scratch) = new_branches();
    let log =
        Log::open(&branches.store, LogStart { id: LogId(1), segment: 0, sequence: 0 }).unwrap();
    let name = || Name::new("x").unwrap();
    let meta = Meta {
        attrs: Entry::new(Content::Fifo, 0o7, Time::from_secs(1)).attrs,
        atime: Time::from_secs(2),
        ctime: Time::from_secs(3),
        link: Some(Link { id: LinkId(9), count: 2 }),
    };
    let lay = |origin| Action::Lay { offset: 6, extent: Extent { origin, skip: 1, len: 4 } };
    let file = FileRef { id: FileId(Id([b'i'; 20])), size: 8, holes: 3 };
    let block = DataBlock { segment: log.segment(3), offset: 44, len: 7, checksum: 0x0102 };
    let cases: [(Action, &[u8]); 12] = [
        (
            Action::Adopt(meta.clone(), Content::Fifo),
            b"\x05a\x07\0\x02\0\0\x04\0\x06\0\x01\x09\x02p",
        ),
        (Action::SetMeta(meta), b"\x05s\x07\0\x02\0\0\x04\0\x06\0\x01\x09\x02"),
        (Action::Modified(Time::from_secs(1)), b"\x05m\x02\0"),
        (Action::Changed(Time::from_secs(-1)), b"\x05c\x01\0"),
        (Action::Bind(name(), Binding::Node(NodeId(6))), b"\x05b\x01x\x06"),
        (Action::Bind(name(), Binding::Hidden), b"\x05h\x01x"),
        (Action::Bind(name(), Binding::Absent), b"\x05u\x01x"),
        (Action::Count { entries: 1, subdirs: -1 }, b"\x05n\x02\x01"),
        (Action::Resize(128), b"\x05r\x80\x01"),
        (lay(Origin::Zeros), b"\x05l\x06\x04\x01\0"),
        (lay(Origin::Stored(file)), b"\x05l\x06\x04\x01\x01\x08\x03iiiiiiiiiiiiiiiiiiii"),
        (lay(Origin::Logged(block)), b"\x05l\x06\x04\x01\x02\x03\x2c\x07\x02\x01\0\0\0\0\0\0"),
    ];
    let encode = |op: &Op| {
        let mut out = Encoder::default();
        op.encode(&mut out);
        out.0
    };
    for (action, bytes) in cases {
        let op = action.on(NodeId(5));
        assert_eq!(encode(&op), bytes, "{op:?}");
        let decoded = Op::decode_all(bytes, &log).unwrap();
        assert_eq!(decoded.iter().map(encode).collect::<Vec<_>>(), [bytes]);
    }
}

#[test]
fn a_kill_loses_no_edit_however_often_it_comes() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_three_files(&work);
    commit(&work);
    write_file(&work, "a", b"changed");
    remove_file(&work, "b");
    let stat = work.stat(hold(&work, "a")).unwrap();

    let work = open(&branches, "main");
    assert_eq!(files(&work), ["a=changed", "c=third"]);
    assert_eq!(work.stat(hold(&work, "a")).unwrap(), stat);
    write_file(&work, "dir/d", b"fourth");

    let work = open(&branches, "main");
    assert_eq!(files(&work), ["a=changed", "c=third", "dir/d=fourth"]);
    assert!(incidents(&work).is_empty());
}

#[test]
fn a_file_that_was_open_and_unlinked_at_a_kill_is_freed() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_file(&work, "temporary", b"before");
    let id = hold(&work, "temporary");
    remove_file(&work, "temporary");
    ops::write(&work, id, 0, b"after").unwrap();
    write_file(&work, "kept", b"later");

    let work = open(&branches, "main");
    assert_eq!(files(&work), ["kept=later"]);
    assert!(!work.state.lock().tree.slots.contains_key(&id));
}

#[test]
fn a_torn_end_costs_the_last_record_and_is_not_damage() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_three_files(&work);
    let segment = &segment_paths(&work)[0];
    let data = offset_of(segment, b"third");
    // In the operations, in the data, and in the header.
    for len in [log_bytes(&work) - 1, data + 2, data - 2] {
        truncate(segment, len);
        assert_eq!(files(&open(&branches, "main")), ["a=first", "b=second", "c="], "at {len}");
    }
    assert!(incidents(&work).is_empty());
}

#[test]
fn no_record_is_replayed_across_a_gap() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_file(&work, "a", b"first");
    rotate(&work);
    write_file(&work, "b", b"second");
    assert_eq!(files(&open(&branches, "main")), ["a=first", "b=second"]);

    let segment = &segment_paths(&work)[0];
    truncate(segment, offset_of(segment, b"first"));
    assert_eq!(files(&open(&branches, "main")), ["a="]);
}

#[test]
fn a_flipped_byte_in_unsynced_data_ends_the_log_for_good() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_three_files(&work);
    let segment = &segment_paths(&work)[0];
    flip_byte(segment, offset_of(segment, b"second"));

    let work = open(&branches, "main");
    assert_eq!(files(&work), ["a=first", "b="]);
    assert!(incidents(&work).is_empty());
    // The new records have the sequence numbers of those that were dropped.
    write_file(&work, "d", b"fourth");
    assert_eq!(files(&open(&branches, "main")), ["a=first", "b=", "d=fourth"]);
}

#[test]
fn a_flipped_byte_in_synced_data_costs_only_that_file() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_three_files(&work);
    work.sync().unwrap();
    let segment = &segment_paths(&work)[0];
    flip_byte(segment, offset_of(segment, b"second"));

    let work = open(&branches, "main");
    assert_eq!(read_file(&work, "a").unwrap(), "first");
    assert_eq!(read_file(&work, "c").unwrap(), "third");
    assert_eq!(ops::read(&work, hold(&work, "b"), 0, 6).unwrap_err().kind(), ErrorKind::Damage);
    let damaged = damaged_files(&work, &NoProgress).unwrap();
    let paths: Vec<TreePath> = damaged.into_iter().map(|edit| edit.path).collect();
    assert_eq!(paths, [TreePath::parse("b").unwrap()]);
}

#[test]
fn a_flipped_byte_in_a_synced_header_is_reported_once_and_the_log_is_kept() {
    let (branches, scratch) = new_branches();
    let work = open(&branches, "main");
    write_three_files(&work);
    work.sync().unwrap();
    let segment = &segment_paths(&work)[0];
    flip_byte(segment, offset_of(segment, b"second") - 1);
    let damaged = fs::read(segment).unwrap();

    let work = open(&branches, "main");
    assert_eq!(files(&work), ["a=first", "b="]);
    assert_eq!(incidents(&work).len(), 1);
    assert!(!scratch.path().join("damaged").exists(), "opening wrote something");
    write_file(&work, "d", b"fourth");

    let work = open(&branches, "main");
    assert_eq!(files(&work), ["a=first", "b=", "d=fourth"]);
    let incidents = incidents(&work);
    assert_eq!(incidents.len(), 1);
    assert!(incidents[0].starts_with("the log of pending edits is damaged at record"));
    let kept = fs::read_dir(scratch.path().join("damaged")).unwrap().next().unwrap().unwrap();
    assert_eq!(fs::read(kept.path().join("0")).unwrap(), damaged);
}

#[test]
fn a_log_that_has_lost_synced_records_or_a_segment_is_an_incident_once() {
    let empty: fn(&Path) = |segment| truncate(segment, 0);
    let delete: fn(&Path) = |segment| fs::remove_dir_all(segment.parent().unwrap()).unwrap();
    for (is_synced, damage) in [(true, empty), (true, delete), (false, delete)] {
        let (branches, _scratch) = new_branches();
        let work = open(&branches, "main");
        write_three_files(&work);
        if is_synced {
            work.sync().unwrap();
        }
        damage(&segment_paths(&work)[0]);

        let work = open(&branches, "main");
        assert!(files(&work).is_empty());
        assert_eq!(incidents(&work).len(), 1);
        write_file(&work, "d", b"fourth");
        let work = open(&branches, "main");
        assert_eq!(files(&work), ["d=fourth"]);
        assert_eq!(incidents(&work).len(), 1);
    }
}

#[test]
fn a_sync_of_a_segment_that_has_been_deleted_fails_and_the_next_one_saves_its_data() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_three_files(&work);
    fs::remove_file(&segment_paths(&work)[0]).unwrap();
    assert_eq!(work.sync().unwrap_err().kind(), ErrorKind::Damage);
    work.sync().unwrap();

    let work = open(&branches, "main");
    assert_eq!(files(&work), ["a=first", "b=second", "c=third"]);
    assert!(incidents(&work).is_empty());
}

#[test]
fn a_large_checkpoint_lies_in_two_files_of_which_either_will_do() {
    let (branches, scratch) = new_branches();
    let work = open(&branches, "main");
    let spilled = |folder: &Path| -> Vec<PathBuf> {
        let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| path.to_str().unwrap().contains("nodes-")).collect()
    };
    for round in 0..2 {
        for number in 0..600 {
            write_file(&work, &format!("file-{round}-{number}"), b"data");
        }
        close_layer(&work).unwrap();
    }
    let expected = files(&work);
    let folders = [work.state.lock().log.id.folder(), "mirror/work".to_owned()];
    let copies: Vec<PathBuf> =
        folders.iter().flat_map(|it| spilled(&scratch.path().join(it))).collect();
    assert_eq!(copies.len(), 2);

    for copy in &copies {
        flip_byte(copy, 100);
        let work = open(&branches, "main");
        assert_eq!(files(&work), expected);
        assert_eq!(damaged_copies(&work).len(), 1);
        flip_byte(copy, 100);
    }
    for copy in &copies {
        fs::remove_file(copy).unwrap();
    }
    assert_eq!(open(&branches, "main").require_usable().unwrap_err().kind(), ErrorKind::Damage);
}

#[test]
fn the_dead_end_of_a_segment_is_cut_off_with_nothing_moved() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_file(&work, "live", &vec![1; 4 << 20]);
    write_file(&work, "junk", &vec![2; 1 << 20]);
    remove_file(&work, "junk");
    work.state.lock().log.rotate();
    clean_segments(&BranchLock::take(&work), &[]).unwrap();
    let [segment] = &segment_paths(&work)[..] else { panic!("data was moved") };
    assert!(fs::metadata(segment).unwrap().len() < (4 << 20) + 4096);
    assert!(read_file(&open(&branches, "main"), "live").unwrap() == vec![1; 4 << 20]);
}

#[test]
fn data_whose_segment_is_gone_reads_as_damage() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_file(&work, "a", b"first");
    close_layer(&work).unwrap();
    fs::remove_file(&segment_paths(&work)[0]).unwrap();

    let work = open(&branches, "main");
    let error = ops::read(&work, hold(&work, "a"), 0, 5).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Damage);
    assert!(error.to_string().ends_with("is missing"), "{error}");
}

#[test]
fn closing_leaves_nothing_to_replay_and_with_no_edits_no_trace() {
    let (branches, scratch) = new_branches();
    let work = open(&branches, "main");
    write_file(&work, "a", b"first");
    close_layer(&work).unwrap();

    let work = open(&branches, "main");
    assert!(work.state.lock().is_checkpoint_current());
    assert_eq!(files(&work), ["a=first"]);
    commit(&work);
    close_layer(&work).unwrap();
    assert!(!has_checkpoint(&branches.store, &work.branch()).unwrap());
    assert_eq!(fs::read_dir(scratch.path().join("work")).unwrap().count(), 0);
    assert_eq!(files(&open(&branches, "main")), ["a=first"]);
}

#[test]
fn cleaning_frees_mostly_dead_segments_and_leaves_live_ones() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    let live: Vec<u8> = (0..300_000u32).map(|index| (index % 251) as u8).collect();
    write_file(&work, "live", &live);
    rotate(&work);
    write_file(&work, "moved", &live);
    write_file(&work, "unlinked", b"still open");
    let unlinked = hold(&work, "unlinked");
    remove_file(&work, "unlinked");
    write_file(&work, "junk", &[1; 1 << 20]);
    remove_file(&work, "junk");
    let segments = segment_paths(&work);
    let stat = work.stat(hold(&work, "moved")).unwrap();

    clean_log_eagerly(&work).unwrap();
    assert!(segments[0].exists());
    assert!(!segments[1].exists());
    assert!(log_bytes(&work) < 610_000);
    assert_eq!(ops::read(&work, unlinked, 0, 100).unwrap(), "still open");

    let work = open(&branches, "main");
    assert!(read_file(&work, "live").unwrap() == live);
    assert!(read_file(&work, "moved").unwrap() == live);
    assert_eq!(work.stat(hold(&work, "moved")).unwrap(), stat);
}

#[test]
fn cleaning_leaves_a_little_dead_data_and_gives_way_to_a_snapshot() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_file(&work, "junk", &[1; 1000]);
    remove_file(&work, "junk");
    let segments = segment_paths(&work);
    clean_log_eagerly(&work).unwrap();
    assert_eq!(segment_paths(&work), segments);

    write_file(&work, "junk", &[1; 1 << 20]);
    remove_file(&work, "junk");
    let lock = BranchLock::take(&work);
    std::thread::scope(|scope| scope.spawn(|| clean_log_eagerly(&work)).join()).unwrap().unwrap();
    assert_eq!(segment_paths(&work), segments);
    drop(lock);
    clean_log(&work).unwrap();
    assert_eq!(log_bytes(&work), 0);
}

#[test]
fn cleaning_merges_many_small_segments() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    for number in 0..70 {
        write_file(&work, &number.to_string(), &[b'x'; 1000]);
        rotate(&work);
    }
    let before = files(&work);
    clean_log(&work).unwrap();
    assert_eq!(segment_paths(&work).len(), 1);
    assert_eq!(files(&open(&branches, "main")), before);
}

#[test]
fn cleaning_keeps_the_segment_of_data_that_it_cannot_read() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_three_files(&work);
    write_file(&work, "junk", &[1; 1 << 20]);
    remove_file(&work, "junk");
    let segment = &segment_paths(&work)[0];
    let offset = offset_of(segment, b"second");
    flip_byte(segment, offset);
    clean_log_eagerly(&work).unwrap();
    assert_eq!(segment_paths(&work).len(), 2);

    flip_byte(segment, offset);
    assert_eq!(files(&open(&branches, "main")), ["a=first", "b=second", "c=third"]);
}

#[test]
fn a_small_ignored_file_does_not_keep_the_log_of_committed_data() {
    for finish in [clean_log, close_layer] {
        let (branches, _scratch) = new_branches();
        let work = open(&branches, "main");
        write_file(&work, IgnoreRules::FILE, b"small");
        write_file(&work, "small", b"kept");
        write_file(&work, "large", &vec![1; 2 << 20]);
        commit(&work);
        finish(&work).unwrap();
        let work = open(&branches, "main");
        assert!(log_bytes(&work) < 4096);
        assert_eq!(read_file(&work, "small").unwrap(), "kept");
    }
}
