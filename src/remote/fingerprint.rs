//! Short names that stand for longer things. They name devices and files, so they never change.

use ring::digest::{SHA256, digest};

const FINGERPRINT_BYTES: usize = 16;

/// 32 hex digits that stand for these parts.
pub(super) fn fingerprint(parts: &[&[u8]]) -> String {
    let hash = digest(&SHA256, &parts.join(&0));
    hex::encode(&hash.as_ref()[..FINGERPRINT_BYTES])
}
