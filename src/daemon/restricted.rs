//! The restricted client, with which root commands the daemon of another user.
//!
//! That user controls the daemon, and must gain nothing by it: neither root's secrets, nor root's
//! rights beyond what the command line plainly asked for.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::protocol::{Answer, Call, Client, Invocation};
use crate::error::{Error, Result};

/// The invocation without the caller's passwords and keys.
pub(super) fn without_secrets(invocation: &Invocation) -> Invocation {
    let mut invocation = invocation.clone();
    invocation.env.retain(|(name, _)| !name.starts_with("AWS_") && !name.contains("PASSWORD"));
    invocation
}

/// Passes on to another client only the calls that the invocation accounts for.
pub(super) struct RestrictedClient<'a> {
    client: &'a dyn Client,
    invocation: &'a Invocation,
}

impl<'a> RestrictedClient<'a> {
    pub fn new(client: &'a dyn Client, invocation: &'a Invocation) -> Self {
        Self { client, invocation }
    }

    fn allows(&self, call: &Call) -> bool {
        match call {
            Call::Open { path, flags, .. } => {
                let is_for_reading = flags
                    & !(libc::O_DIRECTORY | libc::O_NONBLOCK | libc::O_NOCTTY)
                    == libc::O_RDONLY;
                is_for_reading && self.is_argument(path)
            }
            Call::MakeDir(path) => self.is_argument(path),
            Call::Detach { point, .. } => {
                self.invocation.mount.as_ref().is_some_and(|named| named.point == *point)
            }
            Call::Attach { .. } | Call::Ssh(_) | Call::PasswordCommand => false,
            Call::Output(_)
            | Call::Tell(_)
            | Call::Stage { .. }
            | Call::Position(_)
            | Call::Stdin
            | Call::StartProgram
            | Call::AwaitProgram
            | Call::Ready => true,
        }
    }

    /// Whether the command line has `path`, alone or as in `--flag=path`.
    fn is_argument(&self, path: &OsStr) -> bool {
        let as_value = [b"=", path.as_bytes()].concat();
        self.invocation.args.iter().any(|arg| arg == path || arg.as_bytes().ends_with(&as_value))
    }
}

impl Client for RestrictedClient<'_> {
    fn perform(&self, call: Call) -> Result<Answer> {
        if !self.allows(&call) {
            let refusal = "the repository's daemon is another user's, and may not do that as you";
            return Err(
                Error::failed(refusal).with_hint("run the command as the user who mounted it")
            );
        }
        self.client.perform(call)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::protocol::NamedMount;
    use crate::daemon::testing::RecordingClient;
    use crate::fuse::AttachOptions;
    use crate::mount_table::MountDevice;

    /// Whether a call gets through during `revfs plain --from=named`, run in the mount `/mnt`.
    fn gets_through(call: Call) -> bool {
        let invocation = Invocation {
            args: vec!["revfs".into(), "plain".into(), "--from=named".into()],
            mount: Some(NamedMount { device: MountDevice(7), point: "/mnt".into() }),
            ..Invocation::default()
        };
        let inner = RecordingClient::default();
        let is_allowed = RestrictedClient::new(&inner, &invocation).perform(call).is_ok();
        assert_eq!(inner.take_calls().len(), usize::from(is_allowed));
        is_allowed
    }

    #[test]
    fn only_named_files_are_opened_and_only_for_reading() {
        let opens =
            |path: &str, flags| gets_through(Call::Open { path: path.into(), flags, mode: 0 });
        assert!(opens("named", libc::O_RDONLY | libc::O_DIRECTORY));
        assert!(opens("plain", libc::O_RDONLY));
        for flags in [libc::O_RDWR, libc::O_WRONLY, libc::O_TRUNC, libc::O_CREAT] {
            assert!(!opens("named", flags), "{flags:#o}");
        }
        for path in ["other", "amed", "named/below"] {
            assert!(!opens(path, libc::O_RDONLY), "{path}");
        }
    }

    #[test]
    fn only_named_directories_are_made() {
        assert!(gets_through(Call::MakeDir("named".into())));
        assert!(!gets_through(Call::MakeDir("other".into())));
    }

    #[test]
    fn only_the_named_mount_is_detached_and_none_is_attached() {
        assert!(gets_through(Call::Detach { point: "/mnt".into(), lazy: true }));
        assert!(!gets_through(Call::Detach { point: "other".into(), lazy: true }));
        assert!(!gets_through(Call::Attach {
            repository: "plain".into(),
            point: "named".into(),
            options: AttachOptions::default(),
        }));
    }

    #[test]
    fn passwords_and_keys_are_not_sent() {
        let names = ["TZ", "AWS_SECRET_ACCESS_KEY", "REVFS_PASSWORD"];
        let env = names.iter().map(|name| (name.to_string(), "x".into())).collect();
        let invocation = Invocation { env, ..Invocation::default() };
        assert_eq!(without_secrets(&invocation).env, [("TZ".into(), "x".into())]);
    }
}
