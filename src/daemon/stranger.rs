//! Root commanding a daemon of another user, who must gain nothing by it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::{Answer, Call, Client, Invocation};
use crate::error::{Error, Result};

/// A client that does for the daemon only what the command line plainly asked for.
pub(super) struct Wary<'a> {
    client: &'a dyn Client,
    /// The invocation without the caller's passwords and keys.
    pub invocation: Invocation,
}

impl<'a> Wary<'a> {
    pub fn new(client: &'a dyn Client, invocation: &Invocation) -> Self {
        let mut invocation = invocation.clone();
        invocation.env.retain(|(name, _)| !name.starts_with("AWS_") && !name.contains("PASSWORD"));
        Self { client, invocation }
    }

    fn is_named(&self, path: &OsStr) -> bool {
        let as_value = [b"=", path.as_bytes()].concat();
        self.invocation.args.iter().any(|arg| arg == path || arg.as_bytes().ends_with(&as_value))
    }

    fn allows(&self, call: &Call) -> bool {
        match call {
            Call::Open { path, flags, .. } => {
                flags & !libc::O_DIRECTORY == libc::O_RDONLY && self.is_named(path)
            }
            Call::MakeDir(path) => self.is_named(path),
            Call::Detach { point, .. } => {
                self.invocation.mount.as_ref().is_some_and(|(_, named)| named == point)
            }
            Call::Attach { .. } => false,
            Call::Output(_)
            | Call::Tell(_)
            | Call::Stage { .. }
            | Call::Position(_)
            | Call::Stdin
            | Call::Ready => true,
        }
    }
}

impl Client for Wary<'_> {
    fn perform(&self, call: Call) -> Result<Answer> {
        if self.allows(&call) {
            return self.client.perform(call);
        }
        Err(Error::failed("the repository's daemon is another user's, and may not do that as you")
            .with_hint("run the command as the user who mounted it"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Obliging;

    impl Client for Obliging {
        fn perform(&self, _: Call) -> Result<Answer> {
            Ok(Answer::default())
        }
    }

    #[test]
    fn only_named_files_are_opened_and_only_for_reading() {
        let invocation = Invocation {
            args: vec!["revfs".into(), "--from=named".into()],
            env: ["TZ", "AWS_SECRET_ACCESS_KEY", "REVFS_PASSWORD"]
                .map(|n| (n.into(), "x".into()))
                .into(),
            ..Invocation::default()
        };
        let wary = Wary::new(&Obliging, &invocation);
        let opens = |path: &str, flags| {
            wary.perform(Call::Open { path: path.into(), flags, mode: 0 }).is_ok()
        };
        assert!(opens("named", libc::O_RDONLY | libc::O_DIRECTORY));
        assert!(!opens("named", libc::O_RDWR) && !opens("named", libc::O_TRUNC));
        assert!(!opens("other", libc::O_RDONLY));
        assert!(wary.perform(Call::Detach { point: "other".into(), lazy: true }).is_err());
        assert_eq!(wary.invocation.env, [("TZ".into(), "x".into())]);
    }
}
