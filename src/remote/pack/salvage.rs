//! Finding the groups of a pack without its table, as when its end is cut off.
//!
//! A group is a zstd frame, which shows where it ends, and its seal shows that it is whole. Behind
//! damage, every offset is tried.

use bytes::Bytes;
use zstd::zstd_safe::find_frame_compressed_size;

use super::group::{MAX_GROUP_BYTES, PackGroup};
use super::reader::{PackFile, open_group};
use super::record::{GroupRecord, PackInfo, PackRecord};
use super::table::{CommitState, PackClass, PackHistory, PackName, PackedCommit};
use crate::error::Result;
use crate::object::{CommitId, ObjectKind};
use crate::remote::crypto::key::Key;
use crate::remote::crypto::sealer::Sealer;

const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
/// Nearly every group is shorter, so this much is decrypted first.
const USUAL_GROUP_BYTES: usize = 512 << 10;
/// A file is read this much at a time. Of one that the disk fails to read, only this much is lost.
const READ_BYTES: u64 = 4 << 20;

/// A record of the groups that are whole. Its commits are all taken to have their trees.
pub(crate) fn salvage(file: PackFile, name: PackName, keys: &[Key]) -> Result<PackRecord> {
    let mut info = PackInfo {
        name,
        device: file.device.clone(),
        size: file.size,
        key_id: Key::Plain.id(),
        class: PackClass::Mixed,
        is_salvaged: true,
        history: PackHistory::default(),
    };
    let mut groups = Vec::new();
    for key in keys {
        info.key_id = key.id();
        scan(file, &key.sealer(&name.0)?, &mut |mut record, group| {
            for (index, object) in (0..=u16::MAX).zip(&group.members) {
                let id = object.kind.id_of(&object.payload);
                record.members.push((id, index));
                if object.kind == ObjectKind::Commit {
                    let state = CommitState::Live;
                    let commit = PackedCommit { id: CommitId(id), state, lacks_parents: false };
                    info.history.commits.push(commit);
                }
            }
            groups.push(record);
        })?;
        if !groups.is_empty() {
            break;
        }
    }
    Ok(PackRecord { info, groups })
}

fn scan(
    file: PackFile,
    sealer: &Sealer,
    found: &mut dyn FnMut(GroupRecord, PackGroup),
) -> Result<()> {
    // The bytes from `offset` on: enough for any group, or all that are left.
    let mut window = Bytes::new();
    let mut offset = 0;
    while offset < file.size {
        let mut end = offset + window.len() as u64;
        if window.len() < MAX_GROUP_BYTES && end < file.size {
            let mut longer = window.to_vec();
            while longer.len() < 2 * MAX_GROUP_BYTES && end < file.size {
                let next = file.size.min(end + READ_BYTES);
                match file.files.read(file.path, end..next) {
                    Err(error) if error.is_unreadable() => {
                        longer.resize((next - offset) as usize, 0)
                    }
                    read => longer.extend(read?),
                }
                end = next;
            }
            window = longer.into();
        }
        let mut step = 1;
        if let Some(len) = sealed_len(sealer, offset, &window)
            && let Ok(group) = open_group(file.path, sealer, offset, &window[..len])
        {
            found(GroupRecord { offset, len: len as u32, members: Vec::new() }, group);
            step = len;
        }
        offset += step as u64;
        window = window.slice(step..);
    }
    Ok(())
}

/// The length of the group that `bytes` seem to start with.
fn sealed_len(sealer: &Sealer, offset: u64, bytes: &[u8]) -> Option<usize> {
    let peek = |len: usize| sealer.peek(offset, &bytes[..len.min(bytes.len())]);
    if *peek(ZSTD_MAGIC.len()) != ZSTD_MAGIC {
        return None;
    }
    let frame_len = |limit| find_frame_compressed_size(&peek(limit)).ok();
    let len = frame_len(USUAL_GROUP_BYTES).or_else(|| frame_len(MAX_GROUP_BYTES))?;
    Some(len + sealer.overhead()).filter(|len| *len <= bytes.len().min(MAX_GROUP_BYTES))
}
