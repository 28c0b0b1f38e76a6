//! Bundles: a header, and then one pack, in a file or a pipe.

mod apply;
mod create;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(crate) use self::apply::Bundle;
pub(crate) use self::create::{Selection, create_bundle};
use super::password::KeyFile;
use super::refs::Entries;

const MAGIC: &[u8; 8] = b"revfsbn1";
const MAX_HEADER: u32 = 64 << 20;

/// The repository's id, the key if there is one, and the sealed [`Manifest`].
type Header = (Bytes, (Option<KeyFile>, Bytes));

#[derive(Serialize, Deserialize)]
struct Manifest {
    repository: String,
    device: String,
    /// The name of the pack that follows.
    pack: String,
    /// The commits that the receiver must have.
    needs: Vec<String>,
    refs: Entries,
}
