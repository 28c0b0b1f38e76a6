//! A file that is one sealed message: a magic, the key's id, the message, and a checksum of those.
//!
//! The checksum tells a damaged file from one whose key is not at hand.

use twox_hash::XxHash3_64;

use super::key::Key;
use crate::error::Result;

pub(crate) type Magic = [u8; 8];

pub(crate) enum Unsealed<'a> {
    Content(Vec<u8>, &'a Key),
    /// It is whole, and none of the keys is its own.
    Locked,
    Damaged,
}

pub(crate) fn seal_file(magic: &Magic, key: &Key, content: &[u8]) -> Result<Vec<u8>> {
    let mut bytes = [magic.as_slice(), &key.id(), &key.seal_message(content)?].concat();
    bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
    Ok(bytes)
}

pub(crate) fn unseal_file<'a>(magic: &Magic, keys: &'a [Key], bytes: &[u8]) -> Unsealed<'a> {
    let parts = bytes
        .split_last_chunk()
        .filter(|(checked, sum)| XxHash3_64::oneshot(checked).to_le_bytes() == **sum)
        .and_then(|(checked, _)| checked.strip_prefix(magic)?.split_first_chunk());
    let Some((key_id, message)) = parts else { return Unsealed::Damaged };
    let Some(key) = keys.iter().find(|key| key.id() == *key_id) else { return Unsealed::Locked };
    key.open_message(message).map_or(Unsealed::Damaged, |content| Unsealed::Content(content, key))
}
