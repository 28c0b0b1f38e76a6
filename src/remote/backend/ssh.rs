//! An `sftp://` address, and the `ssh` that reaches it.

use std::fmt;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};

use serde::{Deserialize, Serialize};

use crate::error::{Context, Error, Result};

/// Lazy clones store it in `lazy/origin.json`, so the names of the fields are fixed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SftpAddress {
    user: Option<String>,
    host: String,
    port: Option<u16>,
    /// It starts with a slash and does not end with one. `/~` stands for the home directory.
    path: String,
    /// A shell command that stands in for `ssh`.
    pub command: Option<String>,
    /// The socket of the user's agent.
    pub agent: Option<String>,
}

impl SftpAddress {
    /// `text` is what follows `sftp://`.
    pub fn parse(text: &str) -> Result<Self> {
        Self::split(text).ok_or_else(|| {
            Error::usage("the remote is not of the form sftp://[USER@]HOST[:PORT]/PATH")
                .with_hint("PATH is absolute; for one in the home directory, write /~/PATH")
        })
    }

    fn split(text: &str) -> Option<Self> {
        let (authority, path) = text.split_once('/')?;
        let (user, place) = match authority.rsplit_once('@') {
            Some((user, place)) => (Some(user), place),
            None => (None, authority),
        };
        let (host, port) = match place.strip_prefix('[') {
            Some(bracketed) => bracketed.split_once(']')?,
            None => place.split_at(place.find(':').unwrap_or(place.len())),
        };
        let port = if port.is_empty() { None } else { Some(port.strip_prefix(':')?.parse().ok()?) };
        // `ssh` may put these into a shell command of its own settings.
        let is_word = |word: &str, others: &str| {
            word.starts_with(|first| first != '-')
                && word.chars().all(|it| it.is_alphanumeric() || others.contains(it))
        };
        let parts = path.split('/').filter(|part| !part.is_empty());
        let path: String = parts.map(|part| format!("/{part}")).collect();
        let is_valid = is_word(host, "._-:") && user.is_none_or(|user| is_word(user, "._-@+"));
        let user = user.map(String::from);
        is_valid.then(|| Self { user, host: host.into(), port, path, command: None, agent: None })
    }

    /// The remote's root, as the server takes it.
    pub(super) fn root(&self) -> String {
        match self.path.strip_prefix("/~") {
            Some(rest) if rest.is_empty() || rest.starts_with('/') => format!(".{rest}"),
            _ => self.path.clone(),
        }
    }

    /// Starts `ssh`, which may ask on the terminal. It ends when the stream is closed.
    pub fn start_ssh(&self) -> Result<(UnixStream, Child)> {
        self.start(&[])
    }

    /// As `start_ssh`, with nobody to ask.
    pub(super) fn start_ssh_unattended(&self) -> Result<(UnixStream, Child)> {
        self.start(&["-o", "BatchMode=yes", "-o", "ConnectTimeout=5"])
    }

    fn start(&self, options: &[&str]) -> Result<(UnixStream, Child)> {
        let mut ssh = Command::new(if self.command.is_some() { "/bin/sh" } else { "ssh" });
        if let Some(command) = &self.command {
            ssh.args(["-c", &format!("{command} \"$@\""), "ssh"]);
        }
        if let Some(agent) = &self.agent {
            ssh.env("SSH_AUTH_SOCK", agent);
        }
        if let Some(port) = self.port {
            ssh.args(["-p", &port.to_string()]);
        }
        if let Some(user) = &self.user {
            ssh.args(["-l", user]);
        }
        ssh.args(options).args(["-s", &self.host, "sftp"]);
        let (ours, theirs) = UnixStream::pair()?;
        ssh.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs));
        Ok((ours, ssh.spawn().context(|| "cannot run ssh")?))
    }
}

impl fmt::Display for SftpAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = self.user.as_ref().map(|user| format!("{user}@")).unwrap_or_default();
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        let path = if self.path.is_empty() { "/" } else { &self.path };
        match &self.host {
            host if host.contains(':') => write!(f, "sftp://{user}[{host}]{port}{path}"),
            host => write!(f, "sftp://{user}{host}{port}{path}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::SftpAddress;

    #[test]
    fn an_address_has_one_spelling_and_nothing_in_it_passes_for_an_option() {
        for (typed, shown, root) in [
            ("host/a//b/", "host/a/b", "/a/b"),
            ("me@work@host:22/~/a b", "me@work@host:22/~/a b", "./a b"),
            ("[::1]:2222/~me", "[::1]:2222/~me", "/~me"),
        ] {
            let address = SftpAddress::parse(typed).unwrap();
            assert_eq!(address.to_string(), format!("sftp://{shown}"));
            assert_eq!(address.root(), root);
        }
        for bad in ["host", "/a", "-oX=y/a", "-l@host/a", "me:secret@host/a", "host:dir/a", "a;b/c"]
        {
            assert!(SftpAddress::parse(bad).is_err(), "{bad}");
        }
    }
}
