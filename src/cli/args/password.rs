//! The password of a remote or a bundle. It never appears on a command line, which others can see.

use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;

use crate::cli::user::User;
use crate::error::{Context, Error, Result};
use crate::remote::Password;
use crate::text::read_typed;

pub(in crate::cli) const COMMAND_VARIABLE: &str = "REVFS_PASSWORD_COMMAND";
/// In the order in which they count.
const VARIABLES: [&str; 3] = ["REVFS_PASSWORD_FILE", COMMAND_VARIABLE, "REVFS_PASSWORD"];

#[derive(clap::Args)]
pub(in crate::cli) struct PasswordArgs {
    /// Encrypt with the first line of this file [default: $REVFS_PASSWORD_FILE,
    /// $REVFS_PASSWORD_COMMAND or $REVFS_PASSWORD, or no encryption]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl PasswordArgs {
    /// `None` if nothing is to be encrypted.
    pub fn read(&self, user: &User) -> Result<Option<Password>> {
        match &self.password_file {
            Some(path) => password_in_file(user, path).map(Some),
            None => from_environment(user),
        }
    }
}

fn from_environment(user: &User) -> Result<Option<Password>> {
    for name in VARIABLES.iter().filter(|name| user.has_empty_env(name)) {
        // It is probably meant to be set, and what is sent in the clear cannot be called back.
        if VARIABLES.iter().all(|other| user.env(other).is_none()) {
            return Err(Error::failed(format!("{name} is set, but empty"))
                .with_hint("give it a value, or unset it to do without encryption"));
        }
    }
    match VARIABLES.map(|name| user.env(name)) {
        [Some(_), Some(_), _] => {
            Err(Error::usage(format!("{} and {} are both set", VARIABLES[0], VARIABLES[1])))
        }
        [Some(path), None, _] => password_in_file(user, Path::new(path)).map(Some),
        [None, Some(_), _] => {
            let output = user.run_password_command().and_then(first_line);
            output.map(Some).context(|| format!("cannot get the password from {}", VARIABLES[1]))
        }
        [None, None, text] => Ok(text.map(|text| Password(text.as_bytes().to_vec()))),
    }
}

pub(in crate::cli) fn password_in_file(user: &User, path: &Path) -> Result<Password> {
    let file = user.open(path, OFlag::O_RDONLY)?;
    first_line(file).context(|| format!("cannot read the password in {}", path.display()))
}

fn first_line(file: impl Read) -> Result<Password> {
    let text = read_typed(file)?;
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
