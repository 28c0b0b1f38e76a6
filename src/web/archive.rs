//! A directory as a tar archive, made while it is sent.

use std::collections::hash_map;
use std::io::{self, Write};

use rustc_hash::FxHashMap;
use tar::{Builder, EntryType, Header};

use super::download::saved_as;
use super::http::Response;
use super::viewer::{Place, Viewer};
use crate::error::Result;
use crate::history::walk_tree;
use crate::object::{Content, Entry, Name, Source, TreePath};

/// The room in a header for the target of a link.
const LINK_FIELD_BYTES: usize = 100;

pub(super) fn respond<'a>(viewer: &'a Viewer, place: &Place) -> Result<Response<'a>> {
    let (entry, number) = (viewer.entry(place)?, place.revision.number);
    let top = match place.path.split_last() {
        Some((_, name)) => name,
        None => Name::new(format!("{:.48}-{number}", viewer.name))?,
    };
    let file_name = [top.as_bytes(), b".tar"].concat();
    let response = Response::stream("application/x-tar", None, move |out| {
        let source = &*viewer.history.store;
        let mut archive = Archive { source, tar: Builder::new(out), links: FxHashMap::default() };
        let top = TreePath::root().join(&top);
        walk_tree(source, &top, entry, &mut |path, entry| archive.add(path, entry).map(|()| true))?;
        Ok(archive.tar.finish()?)
    });
    Ok(saved_as(response, &file_name))
}

struct Archive<'a> {
    source: &'a dyn Source,
    tar: Builder<&'a mut dyn Write>,
    /// The first path of each file that has several.
    links: FxHashMap<Entry, TreePath>,
}

impl Archive<'_> {
    fn add(&mut self, path: &TreePath, entry: &Entry) -> Result<()> {
        let Some(mut header) = header(entry)? else { return Ok(()) };
        if let Some(first) = self.earlier_name(path, entry) {
            header.set_entry_type(EntryType::Link);
            self.set_target(&mut header, first.as_bytes())?;
        } else if let Content::Symlink(target) = &entry.content {
            self.set_target(&mut header, target)?;
        } else if let Some(file) = entry.as_file() {
            header.set_size(file.size);
            return Ok(self.tar.append_data(
                &mut header,
                path.as_path(),
                file.reader(self.source),
            )?);
        }
        Ok(self.tar.append_data(&mut header, path.as_path(), io::empty())?)
    }

    fn earlier_name(&mut self, path: &TreePath, entry: &Entry) -> Option<TreePath> {
        entry.link?;
        match self.links.entry(entry.clone()) {
            hash_map::Entry::Occupied(first) => return Some(first.get().clone()),
            hash_map::Entry::Vacant(none) => none.insert(path.clone()),
        };
        None
    }

    /// Keeps the target byte for byte, where the library's own way would tidy it as a path.
    fn set_target(&mut self, header: &mut Header, target: &[u8]) -> Result<()> {
        if target.len() > LINK_FIELD_BYTES {
            let mut long = Header::new_gnu();
            long.set_entry_type(EntryType::GNULongLink);
            long.set_size(target.len() as u64 + 1);
            self.tar.append_data(&mut long, "@LongLink", &[target, b"\0"].concat()[..])?;
        }
        Ok(header.set_link_name_literal(&target[..target.len().min(LINK_FIELD_BYTES)])?)
    }
}

/// A header with no path and no data. Tar has none for a socket.
fn header(entry: &Entry) -> Result<Option<Header>> {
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
    let own = || (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
    let (uid, gid) = attrs.owner.map_or_else(own, |owner| (owner.uid, owner.gid));
    header.set_uid(uid.into());
    header.set_gid(gid.into());
    header.set_mode(attrs.mode.into());
    header.set_mtime(attrs.mtime.secs.try_into().unwrap_or(0));
    header.set_size(0);
    Ok(Some(header))
}
