//! Being run by mount(8), for `mount -t fuse.revfs` and for lines in fstab.

use std::ffi::OsString;
use std::path::Path;

use clap::Parser;

/// The exit status by which a helper tells mount(8) that mounting failed.
pub(super) const MOUNT_FAILURE: u8 = 32;

/// Mount a revfs repository on behalf of mount(8)
#[derive(Parser)]
#[command(name = "mount.fuse.revfs", version)]
pub(super) struct MountHelper {
    /// The repository
    repo: OsString,

    /// The mount point
    #[arg(value_name = "MNT")]
    point: OsString,

    /// Options, as for `revfs mount -o`
    #[arg(short, value_name = "LIST")]
    options: Vec<OsString>,

    /// Pass over unknown options
    #[arg(short)]
    sloppy: bool,

    /// Mount nothing
    #[arg(short)]
    pub fake: bool,

    #[arg(short = 't', hide = true)]
    _type: Option<OsString>,

    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,

    #[arg(short = 'v', hide = true)]
    _verbose: bool,
}

impl MountHelper {
    /// Whether the arguments are mount(8)'s. It runs `mount.fuse.revfs` if there is such a link,
    /// and otherwise `mount.fuse`, which runs `revfs REPO MNT -o LIST`.
    pub fn is_called(args: &[OsString], is_command: impl Fn(&str) -> bool) -> bool {
        let Some(program) = args.first().and_then(|arg| Path::new(arg).file_name()) else {
            return false;
        };
        if program.as_encoded_bytes().starts_with(b"mount.") {
            return true;
        }
        let [_, repo, point, flag, _list] = args else { return false };
        flag == "-o" && Path::new(point).is_absolute() && !repo.to_str().is_some_and(is_command)
    }

    /// The `revfs` command line that does the same.
    pub fn into_command_line(self) -> Vec<OsString> {
        let mut args: Vec<OsString> = vec!["revfs".into(), "mount".into()];
        for list in self.options {
            args.push("-o".into());
            args.push(list);
        }
        if self.sloppy {
            args.push("--sloppy".into());
        }
        args.extend(["--".into(), self.repo, self.point]);
        args
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<OsString> {
        line.split_whitespace().map(OsString::from).collect()
    }

    fn is_called(line: &str) -> bool {
        MountHelper::is_called(&words(line), |word| word == "mount")
    }

    #[test]
    fn mount_is_known_by_the_link_or_by_the_form_of_its_arguments() {
        assert!(is_called("/sbin/mount.fuse.revfs repo mnt"));
        assert!(is_called("revfs /repo /mnt -o rw"));

        assert!(!is_called("revfs mount /mnt -o rw"));
        assert!(!is_called("revfs /repo mnt -o rw"));
        assert!(!is_called("revfs /repo /mnt"));
        assert!(!is_called("/mount.d/revfs status"));
        assert!(!is_called(""));
    }

    #[test]
    fn its_arguments_become_those_of_revfs_mount() {
        let translate =
            |line| MountHelper::try_parse_from(words(line)).unwrap().into_command_line();
        assert_eq!(translate("mount.fuse.revfs repo mnt"), words("revfs mount -- repo mnt"));
        assert_eq!(
            translate("mount.fuse.revfs /repo /mnt -snv -o ro,init -t fuse.revfs -o noexec"),
            words("revfs mount -o ro,init -o noexec --sloppy -- /repo /mnt")
        );
    }
}
