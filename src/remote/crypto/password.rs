//! The user's password, and when one must or must not be given.

use crate::error::{Error, Result};

/// It has no `Debug` or `Display`, so that it cannot reach a log.
pub(crate) struct Password(pub Vec<u8>);

/// Fails unless there is a password exactly if the data is encrypted.
///
/// A password for plain data is refused: whoever gives one counts on what is sent being secret, and
/// on what is received being genuine.
pub(crate) fn require_password_if(is_encrypted: bool, password: Option<&Password>) -> Result<()> {
    if is_encrypted && password.is_none() {
        return Err(Error::failed("it is encrypted, and no password was given")
            .with_hint("set REVFS_PASSWORD or use --password-file"));
    }
    if !is_encrypted && password.is_some() {
        return Err(Error::failed("a password was given, but it is not encrypted")
            .with_hint("unset REVFS_PASSWORD and leave out --password-file to use it as it is"));
    }
    Ok(())
}
