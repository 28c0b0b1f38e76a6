//! A directory as a tar archive, made while it is sent.

use std::io::{self, Write};

use nix::unistd::{getegid, geteuid};
use rustc_hash::FxHashMap;
use tar::{Builder, EntryType, Header};

use super::download::as_attachment;
use super::http::response::Response;
use super::viewer::{RevisionPath, Viewer};
use crate::error::Result;
use crate::history::walk_tree;
use crate::object::{Content, Entry, Name, Owner, Source, TreePath};

/// The room in a header for the target of a link.
const LINK_FIELD_BYTES: usize = 100;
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
fn write_archive(
    source: &dyn Source,
    top_name: &Name,
    top: Entry,
    out: &mut dyn Write,
) -> Result<()> {
    let mut archive =
        TarWriter { source, tar: Builder::new(out), first_paths: FxHashMap::default() };
    walk_tree(source, &TreePath::root().join(top_name), top, &mut |path, entry| {
        archive.add(path, entry)?;
        Ok(true)
    })?;
    Ok(archive.tar.finish()?)
}

struct TarWriter<'a> {
    source: &'a dyn Source,
    tar: Builder<&'a mut dyn Write>,
    /// The first path of each file that has hard links.
    first_paths: FxHashMap<Entry, TreePath>,
}

impl TarWriter<'_> {
    fn add(&mut self, path: &TreePath, entry: &Entry) -> Result<()> {
        let Some(mut header) = header_for(entry)? else { return Ok(()) };
        if let Some(first) = self.earlier_path(path, entry) {
            header.set_entry_type(EntryType::Link);
            self.set_link_target(&mut header, first.as_bytes())?;
        } else if let Content::Symlink(target) = &entry.content {
            self.set_link_target(&mut header, target)?;
        } else if let Some(file) = entry.as_file() {
            header.set_size(file.size);
            self.tar.append_data(&mut header, path.as_path(), file.reader(self.source))?;
            return Ok(());
        }
        Ok(self.tar.append_data(&mut header, path.as_path(), io::empty())?)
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

    /// Keeps the target byte for byte, where the library's own way would normalise it as a path.
    fn set_link_target(&mut self, header: &mut Header, target: &[u8]) -> Result<()> {
        if target.len() > LINK_FIELD_BYTES {
            // GNU tar takes a long target from a record of its own, just before the header.
            let terminated = [target, b"\0"].concat();
            let mut long = Header::new_gnu();
            long.set_entry_type(EntryType::GNULongLink);
            long.set_size(terminated.len() as u64);
            self.tar.append_data(&mut long, "@LongLink", terminated.as_slice())?;
        }
        Ok(header.set_link_name_literal(&target[..target.len().min(LINK_FIELD_BYTES)])?)
    }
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
    header.set_size(0);
    Ok(Some(header))
}
