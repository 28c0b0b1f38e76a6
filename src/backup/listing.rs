//! Listing one directory that is held open.

use rustix::fs::{FileType, RawDir};

use super::held_file::HeldFile;
use crate::error::Result;
use crate::object::Name;

const LISTING_BUFFER_BYTES: usize = 32 << 10;

/// A name as its directory lists it.
pub(super) struct ListedName {
    pub name: Name,
    /// `Unknown` on some filesystems, and out of date if the name has been replaced since.
    pub file_type: FileType,
}

/// The names in a directory, each once and in order.
pub(super) fn list_sorted(dir: &HeldFile) -> Result<Vec<ListedName>> {
    let mut buffer = Vec::with_capacity(LISTING_BUFFER_BYTES);
    let mut listing = RawDir::new(dir, buffer.spare_capacity_mut());
    let mut names = Vec::new();
    while let Some(entry) = listing.next().transpose()? {
        let name = entry.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            names.push(ListedName { name: Name::new(name)?, file_type: entry.file_type() });
        }
    }
    names.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    // A name may be listed twice if the directory changes meanwhile.
    names.dedup_by(|a, b| a.name == b.name);
    Ok(names)
}
