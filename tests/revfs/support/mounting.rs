//! The two kinds of writable mount, for tests that run on both.

use crate::sandbox::Sandbox;

/// Either way `work/` is at `mnt/work`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mounting {
    Usual,
    /// With a read-only mount beside it.
    Fast,
}

impl Mounting {
    /// Mounts `repo`, which is made if need be. Dead mounts are cleared.
    pub fn mount(self, sandbox: &Sandbox, options: &str) {
        sandbox.sh(&format!("revfs mount --init {options} repo {}", self.arguments()));
        if self == Self::Fast {
            sandbox.sh("revfs mount --read-only repo history");
        }
    }

    fn arguments(self) -> &'static str {
        match self {
            Self::Usual => "mnt",
            Self::Fast => "--fast mnt/work",
        }
    }

    /// Where the writable mount is.
    pub fn point(self) -> &'static str {
        match self {
            Self::Usual => "mnt",
            Self::Fast => "mnt/work",
        }
    }

    /// The directory that has `revs/` and `latest`.
    pub fn history(self) -> &'static str {
        match self {
            Self::Usual => "mnt",
            Self::Fast => "history",
        }
    }

    /// Ends all that `mount` made. `command` is given the writable mount's point.
    pub fn unmount(self, sandbox: &Sandbox, command: &str) {
        if self == Self::Fast {
            sandbox.unmount("revfs unmount history");
        }
        sandbox.unmount(&format!("{command} {}", self.point()));
    }
}
