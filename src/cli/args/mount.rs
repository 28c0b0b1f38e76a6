//! How to mount, said with flags or with `-o` as in fstab.

use std::path::PathBuf;

use nix::unistd::{Group, User};

use crate::config::Interval;
use crate::error::{Context, Error, Result};
use crate::fuse::AttachOptions;
use crate::text::suggest;

/// The options of `-o` that have an effect.
const OPTIONS: [&str; 14] = [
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
    "remount",
    "norestart",
    "fast",
];

/// These speak to mount(8), or are settled for every revfs mount. mount.fuse adds `dev` and `suid`
/// by itself, so they cannot be refused.
const WITHOUT_EFFECT: &str = "defaults auto noauto user users nouser owner group nofail _netdev \
    comment async dev nodev suid nosuid atime noatime relatime nodiratime default_permissions \
    user_id group_id";

#[derive(Clone, clap::Args)]
pub(in crate::cli) struct MountOptions {
    /// Create the repository first, if there is none
    #[arg(long)]
    pub init: bool,

    /// Allow no changes, even in work/; reading is faster
    #[arg(long)]
    pub read_only: bool,

    /// Mount work/ alone, and let the kernel cache opens and writes; a snapshot is then no single instant
    #[arg(long)]
    pub fast: bool,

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

    /// Options as in fstab: ro, fast, allow_other, noexec, init, remount, norestart, branch=NAME, root=PATH,
    /// snapshot-every=DURATION, and uid=USER and gid=GROUP to show every file as theirs
    #[arg(short = 'o', long = "options", value_name = "LIST", value_delimiter = ',')]
    listed: Vec<String>,

    /// Pass over unknown options, as `mount -s` asks
    #[arg(long, hide = true)]
    sloppy: bool,

    // These have no flag, and are set only by `-o`.
    #[arg(skip)]
    pub no_exec: bool,
    #[arg(skip)]
    pub no_restart: bool,
    #[arg(skip)]
    pub is_remount: bool,
    #[arg(skip)]
    pub uid: Option<u32>,
    #[arg(skip)]
    pub gid: Option<u32>,
}

impl MountOptions {
    /// The flags with the `-o` options applied. Of two options that disagree, the later wins.
    pub fn merged(&self) -> Result<Self> {
        self.merged_over(false, false)
    }

    /// As `merged`, given what holds where nothing else is said.
    pub fn merged_over(&self, read_only: bool, no_exec: bool) -> Result<Self> {
        let mut merged = Self { read_only, no_exec, ..self.clone() };
        for option in self.listed.iter().filter(|option| !option.is_empty()) {
            merged.apply(option).context(|| format!("cannot use the mount option {option}"))?;
        }
        // No `rw` in a list undoes the flag.
        merged.read_only |= self.read_only;
        if merged.fast && merged.read_only && !merged.is_remount {
            return Err(Error::usage("a mount cannot be both fast and read-only")
                .with_hint("a read-only mount reads at least as fast by itself"));
        }
        if merged.fast && merged.no_restart {
            return Err(Error::usage("a fast mount cannot have `norestart`")
                .with_hint("its cached writes would be lost with its daemon"));
        }
        Ok(merged)
    }

    pub fn for_kernel(&self) -> AttachOptions {
        AttachOptions {
            read_only: self.read_only,
            allow_other: self.allow_other,
            no_exec: self.no_exec,
        }
    }

    fn apply(&mut self, option: &str) -> Result<()> {
        let (name, value) = match option.split_once('=') {
            Some((name, value)) => (name, Some(value)),
            None => (option, None),
        };
        match (name, value) {
            ("ro", None) => self.read_only = true,
            ("rw", None) => self.read_only = false,
            ("noexec", None) => self.no_exec = true,
            ("exec", None) => self.no_exec = false,
            ("allow_other", None) => self.allow_other = true,
            ("fast", None) => self.fast = true,
            ("init", None) => self.init = true,
            ("branch", Some(branch)) => self.branch = Some(branch.to_owned()),
            ("root", Some(path)) => self.root = Some(path.into()),
            ("snapshot-every", Some(text)) => {
                self.snapshot_every = Some(text.parse().map_err(Error::usage)?);
            }
            ("uid", Some(user)) => self.uid = Some(parse_id(user, uid_of)?),
            ("gid", Some(group)) => self.gid = Some(parse_id(group, gid_of)?),
            ("remount", None) => self.is_remount = true,
            ("norestart", None) => self.no_restart = true,
            (_, Some(_)) if OPTIONS.contains(&name) => {
                return Err(Error::usage("it takes no value"));
            }
            (_, None) if OPTIONS.contains(&name) => return Err(Error::usage("it needs =VALUE")),
            _ if self.sloppy || is_without_effect(name) => {}
            _ => return Err(unknown_option(name)),
        }
        Ok(())
    }
}

fn is_without_effect(name: &str) -> bool {
    // fstab leaves these prefixes to other programs, as in `x-systemd.automount`.
    let is_for_others = name.starts_with("x-") || name.starts_with("X-");
    is_for_others || WITHOUT_EFFECT.split(' ').any(|known| known == name)
}

/// Reads the number or the name of a user or a group.
fn parse_id(text: &str, look_up: fn(&str) -> Option<u32>) -> Result<u32> {
    // To the kernel, the largest number means nobody at all.
    if let Ok(id) = text.parse::<u32>()
        && id != u32::MAX
    {
        return Ok(id);
    }
    look_up(text)
        .ok_or_else(|| Error::usage("it is neither a number nor a name that this machine knows"))
}

/// A name that cannot be looked up counts as unknown.
fn uid_of(name: &str) -> Option<u32> {
    Some(User::from_name(name).ok()??.uid.as_raw())
}

/// A name that cannot be looked up counts as unknown.
fn gid_of(name: &str) -> Option<u32> {
    Some(Group::from_name(name).ok()??.gid.as_raw())
}

fn unknown_option(name: &str) -> Error {
    let hint = match suggest(name, &OPTIONS) {
        Some(meant) => format!("did you mean {meant}?"),
        None => format!("the options are {}", OPTIONS.join(", ")),
    };
    Error::usage("it is unknown").with_hint(hint)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct OnlyOptions {
        #[command(flatten)]
        options: MountOptions,
    }

    fn parse(line: &str) -> Result<MountOptions> {
        let args = std::iter::once("mount").chain(line.split(' '));
        OnlyOptions::try_parse_from(args).unwrap().options.merged()
    }

    #[test]
    fn each_listed_option_has_its_effect() {
        let line =
            "-o init,allow_other,noexec,branch=a=b,root=work -o snapshot-every=5m,uid=7,gid=8";
        let options = parse(line).unwrap();
        assert!(options.init && options.allow_other && options.no_exec && !options.read_only);
        assert_eq!(options.branch.unwrap(), "a=b");
        assert_eq!(options.root.unwrap(), PathBuf::from("work"));
        assert_eq!(options.snapshot_every.unwrap().0, Some(Duration::from_secs(300)));
        assert_eq!(options.uid, Some(7));
        assert_eq!(options.gid, Some(8));
        assert_eq!(parse("-o uid=root").unwrap().uid, Some(0));
    }

    #[test]
    fn the_later_option_wins_but_not_over_the_read_only_flag() {
        assert!(parse("-o rw,ro").unwrap().read_only);
        assert!(!parse("-o ro,rw").unwrap().read_only);
        assert!(!parse("-o noexec -o exec").unwrap().no_exec);
        assert!(parse("--read-only -o rw").unwrap().read_only);
    }

    #[test]
    fn what_is_meant_for_other_programs_is_passed_over() {
        parse("-o defaults,,_netdev,comment=x,x-systemd.automount,X-mount.mkdir,suid").unwrap();
        parse("--sloppy -o nonsense").unwrap();
    }

    #[test]
    fn a_mistake_is_explained() {
        let not_an_id = "it is neither a number nor a name that this machine knows";
        for (option, flaw) in [
            ("ro=1", "it takes no value"),
            ("branch", "it needs =VALUE"),
            ("uid=4294967295", not_an_id),
            ("gid=no-such-group", not_an_id),
            ("xattr", "it is unknown"),
        ] {
            let error = parse(&format!("-o {option}")).err().unwrap();
            assert_eq!(error.to_string(), format!("cannot use the mount option {option}: {flaw}"));
        }
        let misspelt = parse("-o allow-other").err().unwrap();
        assert_eq!(misspelt.hint(), Some("did you mean allow_other?"));
        assert!(parse("--sloppy -o branch").is_err());
    }
}
