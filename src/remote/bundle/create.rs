//! Writing a bundle, from front to back.

use std::io::{self, Write};

use rustc_hash::FxHashSet;

use super::header::{BundleHeader, BundleManifest};
use super::selection::{BundleContents, BundleSelection};
use crate::error::{Error, Result};
use crate::history::History;
use crate::object::{Id, Object, Part, Source};
use crate::progress::{Progress, Unit};
use crate::remote::crypto::key::Key;
use crate::remote::crypto::key_file::KeyFile;
use crate::remote::crypto::password::Password;
use crate::remote::device::DeviceName;
use crate::remote::identity::RepoIdentity;
use crate::remote::pack::table::{CommitState, PackClass, PackHistory, PackName, PackedCommit};
use crate::remote::pack::writer::PackBuilder;
use crate::remote::sync::exchange::SyncReport;
use crate::remote::sync::send::{ObjectReceiver, OutgoingCommit, TreeSender};
use crate::remote::sync::walk::{ReachableObjects, walk};

/// Writes a bundle to `out`, which need not be able to seek.
pub(crate) fn create_bundle(
    history: &History,
    selection: &BundleSelection,
    device: &DeviceName,
    password: Option<&Password>,
    out: &mut dyn Write,
    progress: &dyn Progress,
) -> Result<SyncReport> {
    let contents = BundleContents::select(history, selection)?;
    let revisions_sent = contents.commits.iter().filter(|commit| !commit.is_bare).count();
    if revisions_sent == 0 {
        return Err(Error::failed("there is no revision to bundle")
            .with_hint("A..B means the revisions that B has and A lacks"));
    }
    let prerequisites = contents.prerequisites(history)?;
    let mut left_out = ReachableObjects::default();
    for revision in &prerequisites {
        walk(&*history.store, Part::dir(history.commit(revision)?.tree), &[], &mut left_out)?;
    }

    let repository = RepoIdentity::of(history).id;
    let (key_file, key) = match password {
        Some(password) => {
            let (file, key) = KeyFile::create(password, repository)?;
            (Some(file), key)
        }
        None => (None, Key::Plain),
    };
    let pack_name = PackName::random()?;
    let manifest = BundleManifest {
        repository: repository.to_string(),
        device: device.to_string(),
        pack: pack_name.to_string(),
        needs: prerequisites.iter().map(|revision| revision.id.to_string()).collect(),
        refs: contents.refs.to_entries(),
    };
    let json = serde_json::to_vec(&manifest).map_err(Error::failed)?;
    let sealed_manifest = key.seal_message(&json)?.into();
    let header = BundleHeader { repository, key_file, sealed_manifest }.to_framed_bytes()?;

    let mut out = CountingWriter { out, bytes: 0 };
    out.write_all(&header)?;
    let builder = PackBuilder::new(&mut out, pack_name, PackClass::Mixed, &key)?;
    let pack = BundlePack { builder, left_out, added: FxHashSet::default() };
    let mut sender = TreeSender::new(history, &*history.store, pack, progress);
    let mut commits = Vec::new();
    progress.stage("Sending", Unit::Bytes, None);
    for OutgoingCommit { revision, is_bare } in &contents.commits {
        if !is_bare {
            sender.send_tree(revision, history.first_parent(revision)?.as_ref())?;
        }
        let id = revision.id;
        sender.receiver.add(id.0, history.store.object(id.0)?)?;
        let state = if *is_bare { CommitState::Bare } else { CommitState::Live };
        // The first release does not know that flag, and a bundle's manifest says what it needs.
        commits.push(PackedCommit { id, state, lacks_parents: false });
    }
    sender.receiver.builder.finish(PackHistory { commits, ..PackHistory::default() }, device)?;
    out.flush()?;
    Ok(SyncReport { revisions_sent, bytes_sent: out.bytes, ..SyncReport::default() })
}

/// The one pack of a bundle, while it is written.
struct BundlePack<W> {
    builder: PackBuilder<W>,
    /// The objects of the prerequisites.
    left_out: ReachableObjects,
    added: FxHashSet<Id>,
}

impl<W: Write> ObjectReceiver for BundlePack<W> {
    fn has_all_of(&self, id: Id) -> bool {
        self.left_out.ids.contains(&id)
    }

    fn has(&self, part: Part) -> Result<bool> {
        Ok(self.added.contains(&part.id))
    }

    fn add(&mut self, id: Id, object: Object) -> Result<()> {
        self.added.insert(id);
        self.builder.add(id, object)
    }
}

struct CountingWriter<'a> {
    out: &'a mut dyn Write,
    bytes: u64,
}

impl Write for CountingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.out.write(bytes)?;
        self.bytes += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
