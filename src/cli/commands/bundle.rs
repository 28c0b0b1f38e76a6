use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, IsTerminal, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use nix::fcntl::{OFlag, renameat};
use nix::unistd::{UnlinkatFlags, unlinkat};

use crate::apart::{join, with_only};
use crate::cli::args::password::PasswordArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::{CommandContext, RevisionRange};
use crate::cli::launcher::Launcher;
use crate::cli::output::exchange::{exchange_json, print_exchange, revisions_and_size};
use crate::cli::remotes::this_device;
use crate::cli::user::User;
use crate::daemon::{Exit, Hosting};
use crate::error::{Context, Error, Result};
use crate::remote::{self, BundleSelection, SyncReport, create_bundle};

/// What a pipe holds.
const COPY_BYTES: usize = 64 << 10;

/// Carry revisions to another replica in one file or a pipe
#[derive(clap::Args)]
pub(in crate::cli) struct Bundle {
    #[command(subcommand)]
    action: BundleAction,
}

#[derive(clap::Subcommand)]
enum BundleAction {
    /// Write revisions, with their branches and tags, to a bundle
    Create(Create),
    /// Add what a bundle holds, as a sync would
    Apply(Apply),
}

#[derive(clap::Args)]
struct Create {
    /// The bundle, or - for standard output
    file: PathBuf,

    /// B and its ancestors, or A..B for those that A lacks [default: every revision]
    #[arg(value_name = "A..B")]
    range: Option<String>,

    #[command(flatten)]
    password: PasswordArgs,
}

#[derive(clap::Args)]
struct Apply {
    /// The bundle, or - for standard input
    file: PathBuf,

    /// Take what there is of one that is cut short or damaged; the status is 4 if anything is lost
    #[arg(long)]
    partial: bool,

    #[command(flatten)]
    password: PasswordArgs,
}

impl CliCommand for Bundle {
    fn hosting(&self) -> Hosting {
        match self.action {
            BundleAction::Create(_) => Hosting::Reading,
            BundleAction::Apply(_) => Hosting::Here,
        }
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let is_on_terminal = match &self.action {
            BundleAction::Create(create) => {
                is_stream(&create.file) && std::io::stdout().is_terminal()
            }
            BundleAction::Apply(apply) => is_stream(&apply.file) && std::io::stdin().is_terminal(),
        };
        if is_on_terminal {
            return Err(Error::usage("a bundle is binary, and cannot go through a terminal")
                .with_hint("name a file, or use a pipe"));
        }
        launcher.dispatch(launcher.find_repo()?, self.hosting())
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        match &self.action {
            BundleAction::Create(create) => create.run(cx).map(|()| Exit::Done),
            BundleAction::Apply(apply) => apply.run(cx),
        }
    }
}

impl Create {
    fn run(&self, cx: &CommandContext) -> Result<()> {
        let selection = self.selection(cx)?;
        let password = self.password.read(&cx.user)?;
        let device = this_device(cx)?;
        let write = |out: &mut dyn Write| {
            create_bundle(cx.history(), &selection, &device, password.as_ref(), out, cx.progress())
        };
        if is_stream(&self.file) {
            write(&mut &cx.console)?;
            return Ok(());
        }
        // A device, a pipe or a symlink is written through. If it cannot be looked at, opening its
        // directory or a file there says why.
        let existing = fs::symlink_metadata(cx.user.absolute(&self.file));
        if existing.is_ok_and(|existing| !existing.is_file()) {
            let file = cx.user.open(&self.file, OFlag::O_WRONLY | OFlag::O_TRUNC)?;
            write_apart(file, write, |_| Ok(()))?;
            // It may be standard output by another name, so nothing is reported.
            return Ok(());
        }
        let done = replace_file(&cx.user, &self.file, write)?;
        cx.console.report(&exchange_json(&done, &device), || {
            format!("Bundled {}", revisions_and_size(done.revisions_sent, done.bytes_sent))
        })
    }

    fn selection(&self, cx: &CommandContext) -> Result<BundleSelection> {
        let Some(text) = &self.range else { return Ok(BundleSelection::All) };
        let RevisionRange { since, last } = cx.resolve_range(text)?;
        Ok(BundleSelection::Range { since, last, branch: cx.branch()? })
    }
}

impl Apply {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let password = self.password.read(&cx.user)?;
        let input = if is_stream(&self.file) {
            cx.user.stdin()?
        } else {
            cx.user.open(&self.file, OFlag::O_RDONLY)?
        };
        let input = cx.detach_input(input)?;
        let action = || format!("cannot apply the bundle {}", self.file.display());
        let bundle = remote::Bundle::open(input, password.as_ref()).context(action)?;
        let done =
            bundle.apply(&cx.repo().branches, self.partial, cx.progress()).context(action)?;
        print_exchange(cx, &done)
    }
}

fn is_stream(file: &Path) -> bool {
    file == Path::new("-")
}

/// Writes a bundle under a temporary name, so that an older one at `path` stays until the new one
/// is whole and durable.
fn replace_file(
    user: &User,
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> Result<SyncReport>,
) -> Result<SyncReport> {
    let name = path.file_name().ok_or_else(|| Error::usage("name a file for the bundle"))?;
    let parent = path.parent().filter(|dir| *dir != Path::new("")).unwrap_or(Path::new("."));
    let dir = user.open_dir(parent)?;
    let partial = format!(".revfs-{:08x}.partial", getrandom::u32().map_err(Error::failed)?);
    let file =
        user.open(&parent.join(&partial), OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL)?;

    // The data is on the disk before the name is, so a power cut leaves the old file or the new one.
    let written = write_apart(file, write, File::sync_all);
    let outcome = with_only([dir], |[dir]| {
        let outcome = written.and_then(|done| {
            renameat(&dir, partial.as_str(), &dir, name)?;
            dir.sync_all()?;
            Ok(done)
        });
        if outcome.is_err() {
            // The failure to write is the one to show, and the file may have been renamed already.
            _ = unlinkat(&dir, partial.as_str(), UnlinkatFlags::NoRemoveDir);
        }
        outcome
    });
    outcome.context(|| format!("cannot write {}", path.display()))
}

/// Writes through a pipe, since the file may lie in a mount that this process serves.
fn write_apart(
    file: File,
    write: impl FnOnce(&mut dyn Write) -> Result<SyncReport>,
    finish: fn(&File) -> io::Result<()>,
) -> Result<SyncReport> {
    let (reader, writer) = io::pipe()?;
    let copy = |[reader, mut file]: [File; 2]| {
        io::copy(&mut BufReader::with_capacity(COPY_BYTES, reader), &mut file)?;
        finish(&file)
    };
    std::thread::scope(|scope| {
        let copier = scope.spawn(|| with_only([OwnedFd::from(reader).into(), file], copy));
        // A bundle ends by flushing its writer, so no error is lost with the buffer.
        let written = write(&mut BufWriter::new(writer));
        // If the copy has failed, the writer knows only of a broken pipe.
        join(copier)?;
        written
    })
}
