//! One run of the user's command, as the user's process leads it: in `work/` itself, or in a temporary fork.
//!
//! The steps before and after are commands of their own, so no daemon has to last through the run.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};

use super::child::supervise;
use super::cover::{cover, is_refused};
use super::launcher::{Launcher, NamedRepo};
use crate::daemon::{Call, Client, Hosting, Lease, fork_point};
use crate::error::{Error, Result};
use crate::fuse;
use crate::mount_table::MountRecord;
use crate::store::IfDamaged;
use crate::text::shell_words;

/// Where a command runs, and what becomes of its edits.
#[derive(Clone, Copy)]
pub(super) enum Place<'a> {
    Work,
    /// A copy of `work/`, or of the revision `at`.
    Fork {
        at: Option<&'a str>,
        is_fast: bool,
    },
    /// A copy of this revision, of which nothing is kept. Standard output goes to standard error.
    Throwaway(&'a str),
}

pub(super) struct Trial<'a> {
    launcher: &'a Launcher,
    command_line: &'a [OsString],
    place: Place<'a>,
    /// The mount that the fork stands in for, or for a fast fork its `work/`.
    project: Option<PathBuf>,
    /// The repository's other mounts.
    exposed: Vec<PathBuf>,
    /// The number of the revision from which the command starts, if there is one.
    since: String,
    lease: Lease,
}

impl<'a> Trial<'a> {
    pub fn begin(
        launcher: &'a Launcher,
        command_line: &'a [OsString],
        place: Place<'a>,
    ) -> Result<Self> {
        let repo = repo_with_mount(launcher)?;
        let mut project = repo.mount.as_ref().map(|mount| mount.point.clone());
        if matches!(place, Place::Fork { is_fast: true, .. }) {
            project = project.map(|point| point.join(way_to_work(&point)));
        }
        let exposed = Vec::from_iter(repo.mounts()?.into_iter().map(|mount| mount.point));
        match place {
            Place::Work if project.is_none() => {
                return Err(Error::usage("`run` records what a command does in a mount")
                    .with_hint("run it in one, or add --try"));
            }
            Place::Work => {}
            Place::Fork { .. } | Place::Throwaway(_) => _ = fuse::open_device()?,
        }
        let lease = Lease::take()?;
        let mut trial =
            Self { launcher, command_line, place, project, exposed, since: String::new(), lease };
        let printed = launcher.output_of(repo, Hosting::Daemon, trial.step("begin"))?;
        trial.since = String::from_utf8_lossy(printed.trim_ascii()).into_owned();
        Ok(trial)
    }

    /// Runs the command. It fails only if that cannot be started.
    pub fn run(&self) -> io::Result<ExitStatus> {
        if matches!(self.place, Place::Work) {
            return supervise(&mut self.command());
        }
        let fork = fork_point(&self.lease.dir);
        let cwd = std::env::current_dir()?;
        let inside = self.project.as_ref().and_then(|project| cwd.strip_prefix(project).ok());
        let in_fork = self.dir_in_fork(&fork, inside);
        if let Some(project) = &self.project {
            let mut command = self.command();
            let start = project.join(&in_fork);
            command.env("PWD", &start);
            name_repo_as(&mut command, project);
            cover(&mut command, &fork, project, &start)?;
            match supervise(&mut command) {
                Err(error) if is_refused(&error) => self.tell(format!(
                    "No mount namespace is allowed here, so the command runs in {}. Paths that start with {} \
                     still lead to the real files",
                    fork.join(&in_fork).display(),
                    project.display()
                )),
                outcome => return outcome,
            }
        } else if let Some(mount) =
            self.exposed.first().filter(|_| matches!(self.place, Place::Fork { .. }))
        {
            self.tell(format!(
                "The command runs in {}. Paths that start with {} still lead to the real files",
                fork.display(),
                mount.display()
            ));
        }
        let start = fork.join(in_fork);
        let mut command = self.command();
        name_repo_as(&mut command, &fork);
        supervise(command.current_dir(&start).env("PWD", &start))
    }

    /// Records what the command did and says so, and ends any fork.
    pub fn end(self) -> Result<()> {
        let repo = match self.place {
            Place::Work => repo_with_mount(self.launcher)?,
            Place::Fork { .. } | Place::Throwaway(_) => {
                let fork = MountRecord::at(&fork_point(&self.lease.dir))?;
                let fork = fork.ok_or_else(|| Error::failed("the fork has been unmounted"))?;
                NamedRepo::of_mount(fork, IfDamaged::Fail)?
            }
        };
        self.launcher.dispatch_with_args(repo, Hosting::Here, self.step("end")).map(drop)
    }

    fn command(&self) -> Command {
        let mut words = self.command_line.iter();
        let mut command = Command::new(words.next().cloned().unwrap_or_default());
        command.args(words);
        if matches!(self.place, Place::Throwaway(_)) {
            command.stdout(Stdio::from(io::stderr()));
        }
        command
    }

    /// The directory of the fork that stands for the current one, which is `inside` the project or not.
    fn dir_in_fork(&self, fork: &Path, inside: Option<&Path>) -> PathBuf {
        let top = way_to_work(fork).to_owned();
        match inside {
            Some(dir) if fork.join(dir).is_dir() => dir.to_owned(),
            Some(dir) => {
                self.tell(format!(
                    "That revision has no {}, so the command runs at its top",
                    dir.display()
                ));
                top
            }
            None => top,
        }
    }

    fn step(&self, name: &str) -> Vec<OsString> {
        let words = shell_words(self.command_line.iter().map(|word| word.as_encoded_bytes()));
        let mut args =
            vec!["revfs".into(), "trial".into(), name.into(), self.lease.dir.clone().into()];
        let mut flags = vec![format!("--command={words}")];
        match self.place {
            Place::Work => {}
            Place::Fork { at, is_fast } => {
                flags.push("--fork".into());
                flags.extend(at.map(|at| format!("--at={at}")));
                flags.extend(is_fast.then(|| "--fast".into()));
            }
            Place::Throwaway(at) => {
                flags.extend([format!("--at={at}"), "--fork".into(), "--discard".into()])
            }
        }
        flags.extend((!self.since.is_empty()).then(|| format!("--since={}", self.since)));
        flags.extend(self.launcher.is_json.then(|| "--json".to_owned()));
        args.extend(flags.into_iter().map(OsString::from));
        args
    }

    fn tell(&self, note: String) {
        // A terminal takes any remark.
        _ = self.launcher.terminal.perform(Call::Tell(note));
    }
}

/// Leads from a mount's point to as much of `work/` as it shows.
fn way_to_work(point: &Path) -> &'static Path {
    Path::new(if point.join(".revfs").exists() { "" } else { "work" })
}

/// If the repository is named by its own directory, the mount of it that holds the current one counts.
fn repo_with_mount(launcher: &Launcher) -> Result<NamedRepo> {
    let mut repo = launcher.find_repo()?;
    if repo.mount.is_none()
        && let Some(here) = MountRecord::holding(&std::env::current_dir()?)?
        && repo.mounts()?.iter().any(|mount| mount.device == here.device)
    {
        repo.mount = Some(here);
    }
    Ok(repo)
}

/// Has a `revfs` that the command runs act on the fork, which it sees at `point`.
fn name_repo_as(command: &mut Command, point: &Path) {
    if std::env::var_os("REVFS_REPO").is_some() {
        command.env("REVFS_REPO", point);
    }
}
