//! A directory as a tar archive, made while it is sent.

use std::io::{self, Write};

use nix::unistd::{getegid, geteuid};
use rustc_hash::FxHashMap;
use tar::{EntryType, Header};

use super::download::as_attachment;
use super::http::response::Response;
use super::viewer::{RevisionPath, Viewer};
use crate::error::Result;
use crate::history::walk_tree;
use crate::object::{Content, Entry, Name, Owner, Source, TreePath};

const BLOCK_BYTES: usize = 512;
/// The room in a header for a name, and for the target of a link.
const FIELD_BYTES: usize = 100;
const LONG_TEXT_NAME: &[u8] = b"././@LongLink";
/// This much of the repository's name goes into the name of a whole revision's archive.
const MAX_NAME_CHARS: usize = 48;

pub(super) fn respond<'a>(viewer: &'a Viewer, target: &RevisionPath) -> Result<Response<'a>> {
    let entry = viewer.entry(target)?;
    let top_name = match target.path.split_last() {
        Some((_, name)) => name,
        None => Name::new(format!("{:.MAX_NAME_CHARS$}-{}", viewer.name, target.revision.number))?,
    };
    let file_name = [top_name.as_bytes(), b".tar"].concat();
    let response = Response::stream("application/x-tar", None, move |out| {
        write_archive(&*viewer.history.store, &top_name, entry, out)
    });
    Ok(as_attachment(response, &file_name))
}

/// Writes `top` under the name `top_name`, and all that is below it.
///
/// `tar` takes an archive that ends between two entries for a whole one. So after a failure it ends inside one.
fn write_archive(
    source: &dyn Source,
    top_name: &Name,
    top: Entry,
    out: &mut dyn Write,
) -> Result<()> {
    let mut archive =
        TarWriter { source, out, first_paths: FxHashMap::default(), is_in_entry: false };
    let walked = walk_tree(source, &TreePath::root().join(top_name), top, &mut |path, entry| {
        archive.add(path, entry)?;
        Ok(true)
    });
    if walked.is_ok() {
        return Ok(archive.out.write_all(&[0; 2 * BLOCK_BYTES])?);
    }
    if !archive.is_in_entry {
        // If this fails too, the client has gone.
        _ = archive.begin_entry(
            long_text_header(EntryType::GNULongName),
            LONG_TEXT_NAME,
            BLOCK_BYTES as u64,
        );
    }
    walked
}

struct TarWriter<'a> {
    source: &'a dyn Source,
    out: &'a mut dyn Write,
    /// The first path of each file that has hard links.
    first_paths: FxHashMap<Entry, TreePath>,
    /// Whether the last header has promised more than has been written.
    is_in_entry: bool,
}

impl TarWriter<'_> {
    /// Names and targets are kept byte for byte, where the library's own way would read them as paths.
    fn add(&mut self, path: &TreePath, entry: &Entry) -> Result<()> {
        let Some(mut header) = header_for(entry)? else { return Ok(()) };
        let mut file = None;
        if let Some(first) = self.earlier_path(path, entry) {
            header.set_entry_type(EntryType::Link);
            self.set_link_target(&mut header, first.as_bytes())?;
        } else if let Content::Symlink(target) = &entry.content {
            self.set_link_target(&mut header, target)?;
        } else {
            file = entry.as_file();
        }
        self.add_if_long(EntryType::GNULongName, path.as_bytes())?;
        let size = file.map_or(0, |file| file.size);
        self.begin_entry(header, path.as_bytes(), size)?;
        if let Some(file) = file {
            io::copy(&mut file.reader(self.source), self.out)?;
        }
        self.end_entry(size)
    }

    fn begin_entry(&mut self, mut header: Header, name: &[u8], size: u64) -> Result<()> {
        let name = &name[..name.len().min(FIELD_BYTES)];
        header.as_old_mut().name[..name.len()].copy_from_slice(name);
        header.set_size(size);
        header.set_cksum();
        self.is_in_entry = true;
        Ok(self.out.write_all(header.as_bytes())?)
    }

    fn end_entry(&mut self, size: u64) -> Result<()> {
        let padding = size.next_multiple_of(BLOCK_BYTES as u64) - size;
        self.out.write_all(&[0; BLOCK_BYTES][..padding as usize])?;
        self.is_in_entry = false;
        Ok(())
    }

    /// GNU tar takes a long name or target from an entry of its own, just before the header.
    fn add_if_long(&mut self, kind: EntryType, text: &[u8]) -> Result<()> {
        if text.len() <= FIELD_BYTES {
            return Ok(());
        }
        let terminated = [text, b"\0"].concat();
        self.begin_entry(long_text_header(kind), LONG_TEXT_NAME, terminated.len() as u64)?;
        self.out.write_all(&terminated)?;
        self.end_entry(terminated.len() as u64)
    }

    /// Where the archive has this file already, if `path` is a hard link to it.
    fn earlier_path(&mut self, path: &TreePath, entry: &Entry) -> Option<TreePath> {
        let has_hard_links = entry.link.is_some();
        if !has_hard_links {
            return None;
        }
        if let Some(first) = self.first_paths.get(entry) {
            return Some(first.clone());
        }
        self.first_paths.insert(entry.clone(), path.clone());
        None
    }

    fn set_link_target(&mut self, header: &mut Header, target: &[u8]) -> Result<()> {
        self.add_if_long(EntryType::GNULongLink, target)?;
        Ok(header.set_link_name_literal(&target[..target.len().min(FIELD_BYTES)])?)
    }
}

fn long_text_header(kind: EntryType) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header
}

/// A header with no path and no data. Tar has none for a socket.
fn header_for(entry: &Entry) -> Result<Option<Header>> {
    let mut header = Header::new_gnu();
    header.set_entry_type(match entry.content {
        Content::File(_) => EntryType::Regular,
        Content::Dir(_) | Content::Submodule(_) => EntryType::Directory,
        Content::Symlink(_) => EntryType::Symlink,
        Content::Fifo => EntryType::Fifo,
        Content::CharDevice(_) => EntryType::Char,
        Content::BlockDevice(_) => EntryType::Block,
        Content::Socket => return Ok(None),
    });
    if let Content::CharDevice(device) | Content::BlockDevice(device) = entry.content {
        header.set_device_major(device.major)?;
        header.set_device_minor(device.minor)?;
    }
    let attrs = &entry.attrs;
    let owner =
        attrs.owner.unwrap_or_else(|| Owner { uid: geteuid().as_raw(), gid: getegid().as_raw() });
    header.set_uid(owner.uid.into());
    header.set_gid(owner.gid.into());
    header.set_mode(attrs.mode.into());
    // The field has no room for a time before 1970.
    header.set_mtime(attrs.mtime.secs.try_into().unwrap_or(0));
    Ok(Some(header))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::{DirId, DirRef, Id, Time};
    use crate::work::testing::new_branches;

    #[test]
    fn an_archive_that_fails_between_two_entries_ends_inside_one() {
        let (branches, _scratch) = new_branches();
        let missing = DirRef { id: DirId(Id([7; 20])), entries: 1, ..DirRef::empty() };
        let top = Entry::new(Content::Dir(missing), 0o755, Time::default());
        let mut bytes = Vec::new();
        write_archive(&*branches.store, &Name::new("top").unwrap(), top, &mut bytes).unwrap_err();
        assert_eq!(bytes.len(), 2 * BLOCK_BYTES);
        assert_eq!(
            Header::from_byte_slice(&bytes[BLOCK_BYTES..]).size().unwrap(),
            BLOCK_BYTES as u64
        );
    }
}
