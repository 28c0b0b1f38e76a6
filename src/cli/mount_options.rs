//! How to mount, said with flags or with `-o` as in fstab.

use std::path::PathBuf;

use nix::unistd::{Group, User};

use crate::config::Interval;
use crate::error::{Context, Error, Result};
use crate::text::suggest;

const OPTIONS: [&str; 11] = [
    "ro",
    "rw",
    "allow_other",
    "noexec",
    "exec",
    "branch",
    "root",
    "snapshot-every",
    "uid",
    "gid",
    "init",
];

/// These speak to mount(8), or are settled for every revfs mount. mount.fuse adds `dev` and `suid`
/// by itself, so they cannot be refused.
const WITHOUT_EFFECT: &str = "defaults auto noauto user users nouser owner group nofail _netdev \
    comment async dev nodev suid nosuid atime noatime relatime nodiratime default_permissions";

#[derive(Clone, clap::Args)]
pub(super) struct MountOptions {
    /// Create the repository first, if there is none
    #[arg(long)]
    pub init: bool,

    /// Allow no changes, even in work/; reading is faster
    #[arg(long)]
    pub read_only: bool,

    /// Let other users in, as far as the permissions allow
    #[arg(long)]
    pub allow_other: bool,

    /// Mount this branch [default: the current branch]
    #[arg(long, value_name = "NAME")]
    pub branch: Option<String>,

    /// Mount only this directory, such as `work`; the rest is then under an unlisted .revfs
    #[arg(long, value_name = "PATH")]
    pub root: Option<PathBuf>,

    /// Commit any edits at this interval, such as 5m, or never [default: the setting]
    #[arg(long, value_name = "DURATION")]
    pub snapshot_every: Option<Interval>,

    /// Options as in fstab: ro, allow_other, noexec, init, branch=NAME, root=PATH,
    /// snapshot-every=DURATION, and uid=USER and gid=GROUP to show every file as theirs
    #[arg(short = 'o', long = "options", value_name = "LIST", value_delimiter = ',')]
    listed: Vec<String>,

    /// Pass over unknown options, as `mount -s` asks
    #[arg(long, hide = true)]
    sloppy: bool,

    #[arg(skip)]
    pub no_exec: bool,
    #[arg(skip)]
    pub uid: Option<u32>,
    #[arg(skip)]
    pub gid: Option<u32>,
}

impl MountOptions {
    /// The flags with the `-o` options applied. Of two options that disagree, the later wins.
    pub fn merged(&self) -> Result<Self> {
        let mut merged = self.clone();
        for option in self.listed.iter().filter(|option| !option.is_empty()) {
            merged.apply(option).context(|| format!("cannot use the mount option {option}"))?;
        }
        merged.read_only |= self.read_only;
        Ok(merged)
    }

    fn apply(&mut self, option: &str) -> Result<()> {
        let (name, value) = option.split_once('=').map_or((option, None), |(n, v)| (n, Some(v)));
        match (name, value) {
            ("ro" | "rw", None) => self.read_only = name == "ro",
            ("noexec" | "exec", None) => self.no_exec = name == "noexec",
            ("allow_other", None) => self.allow_other = true,
            ("init", None) => self.init = true,
            ("branch", Some(branch)) => self.branch = Some(branch.to_owned()),
            ("root", Some(path)) => self.root = Some(path.into()),
            ("snapshot-every", Some(text)) => {
                self.snapshot_every = Some(text.parse().map_err(Error::usage)?);
            }
            ("uid", Some(user)) => {
                self.uid = Some(id(user, || Some(User::from_name(user).ok()??.uid.as_raw()))?);
            }
            ("gid", Some(group)) => {
                self.gid = Some(id(group, || Some(Group::from_name(group).ok()??.gid.as_raw()))?);
            }
            ("remount", _) => {
                return Err(Error::usage("a live mount keeps its options")
                    .with_hint("unmount, and mount again"));
            }
            _ if OPTIONS.contains(&name) => {
                let flaw = if value.is_some() { "it takes no value" } else { "it needs =VALUE" };
                return Err(Error::usage(flaw));
            }
            _ if self.sloppy || name.starts_with(['x', 'X']) && name[1..].starts_with('-') => {}
            _ if WITHOUT_EFFECT.split(' ').any(|known| known == name) => {}
            _ => return Err(unknown(name)),
        }
        Ok(())
    }
}

fn id(text: &str, by_name: impl FnOnce() -> Option<u32>) -> Result<u32> {
    // To the kernel, the largest number means nobody at all.
    let id = text.parse().ok().filter(|id| *id != u32::MAX).or_else(by_name);
    id.ok_or_else(|| Error::usage("it is neither a number nor a name that this machine knows"))
}

fn unknown(name: &str) -> Error {
    Error::usage("it is unknown").with_hint(match suggest(name, &OPTIONS) {
        Some(meant) => format!("did you mean {meant}?"),
        None => format!("the options are {}", OPTIONS.join(", ")),
    })
}
