//! Writing to a remote, in an order that may be cut off at any point: key, packs, references.
//!
//! Each write is atomic, and durable before the next begins. So a crash leaves at worst packs that
//! no reference leads to. They are whole, and the next sync does not send their objects again.

use super::reconcile::mark_own_refs_seen;
use super::upload::upload;
use crate::error::Result;
use crate::remote::decsync::collection::write_marker;
use crate::remote::index::RemoteIndex;
use crate::remote::open::OpenRemote;
use crate::remote::refs::SharedRefs;

/// Sends the revisions that the packs of `existing` lack, and then the branches and tags. The new
/// packs count up from `first_sequence`. Returns how many revisions were sent.
///
/// The packs of `existing` are taken to be there still, and are not looked for again. Nothing
/// keeps another device's `prune` from deleting them meanwhile.
pub(in crate::remote) fn publish(
    remote: &OpenRemote,
    existing: &RemoteIndex,
    first_sequence: u64,
) -> Result<usize> {
    let history = &*remote.branches.history;
    let backend = remote.backend();
    // The references are read before `upload` lists the revisions, so each names one that is in
    // that list. A snapshot that is made meanwhile may be sent unnamed, but not named unsent.
    let refs = SharedRefs::local(history)?;
    write_marker(backend)?;
    // A new key is only in memory so far, and packs that outlived it could never be read.
    remote.keyring.write_key_file(backend, &remote.collection, &remote.device)?;
    let revisions_sent = upload(remote, existing, first_sequence)?;
    // Marked before any device can see them, so none can come back as news, even after a crash.
    mark_own_refs_seen(history, &refs)?;
    // Last, now that every new pack is durable.
    let files = remote.read_entry_files(&remote.device)?;
    files.publish(&refs.to_entries(), remote.keyring.writing_key())?;
    Ok(revisions_sent)
}
