//! The password of a remote or a bundle. It never appears on a command line, which others can see.

use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;

use crate::cli::user::User;
use crate::error::{Context, Error, Result};
use crate::remote::Password;
use crate::text::{MAX_TYPED_FILE, decode_typed};

#[derive(clap::Args)]
pub(in crate::cli) struct PasswordArgs {
    /// Encrypt with the first line of this file [default: $REVFS_PASSWORD, or no encryption]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl PasswordArgs {
    /// `None` if nothing is to be encrypted.
    pub fn read(&self, user: &User) -> Result<Option<Password>> {
        match &self.password_file {
            Some(path) => from_file(user, path).map(Some),
            None => from_environment(user),
        }
    }
}

fn from_environment(user: &User) -> Result<Option<Password>> {
    // It is probably meant to be set, and what is sent in the clear cannot be called back.
    if user.has_empty_env("REVFS_PASSWORD") {
        return Err(Error::failed("REVFS_PASSWORD is set, but empty")
            .with_hint("give it a password, or unset it to do without encryption"));
    }
    Ok(user.env("REVFS_PASSWORD").map(|text| Password(text.as_bytes().to_vec())))
}

fn from_file(user: &User, path: &Path) -> Result<Password> {
    let file = user.open(path, OFlag::O_RDONLY)?;
    first_line(file).context(|| format!("cannot read the password in {}", path.display()))
}

fn first_line(file: impl Read) -> Result<Password> {
    let mut bytes = Vec::new();
    // One byte more than is allowed, so that the decoder sees that a file is too large.
    file.take(MAX_TYPED_FILE as u64 + 1).read_to_end(&mut bytes)?;
    let text = decode_typed(&bytes)?;
    // A space that nobody can see must not become part of the password.
    let line = text.lines().next().unwrap_or_default().trim();
    if line.is_empty() {
        return Err(Error::failed("its first line is empty"));
    }
    Ok(Password(line.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_password_is_the_first_line_without_its_edges() {
        let password = first_line("\u{feff} two words \r\nmore\n".as_bytes()).unwrap();
        assert_eq!(password.0, b"two words");
        for text in ["", " \nsecond line"] {
            let error = first_line(text.as_bytes()).err().unwrap();
            assert_eq!(error.to_string(), "its first line is empty");
        }
    }
}
