//! Sealing bytes: with a checksum on a plain remote, and with authenticated encryption otherwise.
//!
//! A password opens a key file, which holds the remote's random key. From that key and a salt
//! comes the sealer of one pack or message. `docs/remote-format.md` has the algorithms.

pub(super) mod key;
pub(super) mod key_file;
pub(super) mod password;
pub(super) mod sealed_file;
pub(super) mod sealer;
#[cfg(test)]
mod tests;
