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
    /// Reads the arguments if they are mount(8)'s. It runs `mount.fuse.revfs` if there is such a
    /// link, and otherwise `mount.fuse`, which runs `revfs REPO MNT -o LIST`.
    pub fn recognize(args: &[OsString], is_command: impl Fn(&OsString) -> bool) -> Option<Self> {
        let program = Path::new(args.first()?).file_name()?;
        let is_from_mount_fuse = matches!(args, [_, repo, point, flag, _]
            if flag == "-o" && Path::new(point).is_absolute() && !is_command(repo));
        let is_helper = program.as_encoded_bytes().starts_with(b"mount.") || is_from_mount_fuse;
        is_helper.then(|| Self::parse_from(args))
    }

    /// The `revfs` command line that does the same.
    pub fn into_command_line(self) -> Vec<OsString> {
        let mut args: Vec<OsString> = vec!["revfs".into(), "mount".into()];
        args.extend(self.options.into_iter().flat_map(|list| ["-o".into(), list]));
        args.extend(self.sloppy.then(|| "--sloppy".into()));
        args.extend(["--".into(), self.repo, self.point]);
        args
    }
}
