use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Command;
use crate::cli::launcher::Target;
use crate::cli::mount_options::MountOptions;
use crate::cli::{Context, Launcher};
use crate::daemon::{Call, Exit, Hosting, MountPlan};
use crate::error::{Context as _, Error, Result};
use crate::fuse::{self, AttachOptions, Ownership};
use crate::history::RefName;
use crate::mount_table::MountRecord;
use crate::paths::resolve;
use crate::progress::Progress;
use crate::store::{RepoDir, RepoId};

/// Mount a repository, and return once the mount answers
#[derive(clap::Args)]
pub(in crate::cli) struct Mount {
    /// The repository
    repo: PathBuf,

    /// An empty directory, which is created if it is missing
    #[arg(value_name = "MNT")]
    point: PathBuf,

    /// Stay until the mount ends; Ctrl-C commits and unmounts
    #[arg(short, long)]
    foreground: bool,

    #[command(flatten)]
    options: MountOptions,

    /// The mount point as the user's process resolved it
    #[arg(long, hide = true)]
    resolved_point: Option<PathBuf>,
}

impl Command for Mount {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let options = self.options.merged()?;
        let (repo, point) = (resolve(&self.repo)?, resolve(&self.point)?);
        let refuse =
            |error: Error| error.during(format!("cannot mount at {}", self.point.display()));
        require_apart(&repo, &point).map_err(refuse)?;
        fuse::open_device()?;
        let is_new = options.init && !RepoDir::exists_at(&repo);
        let existing = (!is_new).then(|| RepoDir::open(&self.repo)).transpose()?;
        require_vacant(&point, launcher).map_err(refuse)?;

        let is_made = !point.exists();
        fs::create_dir_all(&point).context(|| format!("cannot create {}", self.point.display()))?;
        let mut args = launcher.args().to_vec();
        let after_command = args.iter().position(|arg| arg == "--").unwrap_or(args.len());
        args.splice(
            after_command..after_command,
            ["--resolved-point".into(), point.clone().into()],
        );
        let hosting = if self.foreground { Hosting::Foreground } else { Hosting::Daemon };
        let dir = existing.map_or_else(|| RepoDir::create(&self.repo, RepoId::random()?), Ok);
        let outcome = dir.and_then(|dir| {
            launcher.with_args(args).dispatch(Target { dir, mount: None }, hosting)
        });
        if outcome.is_err() && is_made {
            _ = fs::remove_dir(&point);
        }
        outcome
    }

    fn run(&self, cx: &Context) -> Result<Exit> {
        let (options, config) = (self.options.merged()?, cx.config()?);
        let plan = MountPlan {
            point: self
                .resolved_point
                .clone()
                .ok_or_else(|| Error::usage("no mount point was passed"))?,
            branch: options.branch.as_deref().map(RefName::new).transpose()?,
            root: options.root.unwrap_or_default(),
            options: AttachOptions {
                read_only: options.read_only,
                allow_other: options.allow_other,
                no_exec: options.no_exec,
            },
            snapshot_every: options.snapshot_every.unwrap_or(config.snapshot_every).0,
            ownership: Ownership { mounter: cx.user(), uid: options.uid, gid: options.gid },
            note: cx.note(""),
        };
        let mount = cx.host.mount(plan, cx.client)?;
        if self.foreground
            && let Err(error) = cx.client.perform(Call::Ready)
        {
            cx.warn(&error.to_string());
        }
        while self.foreground && !mount.connection.is_closed() && !cx.host.is_stopping() {
            if cx.client.has_left() {
                return mount.force_end().map(|()| Exit::Done);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        cx.host.settle();
        mount.failure.lock().clone().map_or(Ok(Exit::Done), |(_, error)| Err(error))
    }
}

/// A daemon whose store lay under its own mount would wait for itself for ever.
fn require_apart(repo: &Path, point: &Path) -> Result<()> {
    if repo.starts_with(point) || point.starts_with(repo) {
        return Err(Error::failed(format!("it overlaps the repository {}", repo.display()))
            .with_hint("choose a directory that is neither inside the repository nor above it"));
    }
    match MountRecord::holding(point)? {
        Some(outer) if outer.point != point => {
            Err(Error::failed(format!("it is inside the mount {}", outer.point.display()))
                .with_hint("choose a directory outside it"))
        }
        _ => Ok(()),
    }
}

/// Clears a mount whose daemon has died, and refuses to hide anything else.
fn require_vacant(point: &Path, launcher: &Launcher) -> Result<()> {
    while let Some(mount) = MountRecord::at(point)? {
        if !mount.is_stale() {
            return Err(Error::failed(format!(
                "{} is already mounted there",
                mount.repository.display()
            ))
            .with_hint("unmount it first, or choose another directory"));
        }
        fuse::detach(point, true)?;
        launcher.terminal.tell(&format!("Cleared the dead mount at {}", point.display()));
    }
    match fs::read_dir(point).map(|mut entries| entries.next()) {
        Ok(Some(_)) => {
            Err(Error::failed("the directory is not empty")
                .with_hint("name a new or empty directory"))
        }
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
            Err(Error::from(error).with_hint("name a new or empty directory"))
        }
        _ => Ok(()),
    }
}
