use std::fs;
use std::io::{BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use nix::fcntl::{OFlag, renameat};
use nix::unistd::{UnlinkatFlags, unlinkat};

use super::Command;
use crate::cli::remotes::{PasswordArgs, amount, exchange_json};
use crate::cli::{Context, Launcher};
use crate::daemon::{Exit, Hosting};
use crate::error::{Context as _, Error, Result};
use crate::remote::{self, Exchanged, Selection, create_bundle};

/// Carry revisions to another replica in one file or a pipe
#[derive(clap::Args)]
pub(in crate::cli) struct Bundle {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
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

    #[command(flatten)]
    password: PasswordArgs,
}

impl Command for Bundle {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let is_on_terminal = match &self.action {
            Action::Create(create) => is_stream(&create.file) && std::io::stdout().is_terminal(),
            Action::Apply(apply) => is_stream(&apply.file) && std::io::stdin().is_terminal(),
        };
        if is_on_terminal {
            return Err(Error::usage("a bundle is binary, and cannot go through a terminal")
                .with_hint("name a file, or use a pipe"));
        }
        launcher.dispatch(launcher.target()?, Hosting::Here)
    }

    fn run(&self, cx: &Context) -> Result<Exit> {
        match &self.action {
            Action::Create(create) => create.run(cx)?,
            Action::Apply(apply) => apply.run(cx)?,
        }
        Ok(Exit::Done)
    }
}

fn is_stream(file: &Path) -> bool {
    file == Path::new("-")
}

impl Create {
    fn run(&self, cx: &Context) -> Result<()> {
        let selection =
            match self.range.as_deref().map(|text| cx.resolve_range(text)).transpose()? {
                Some((since, last)) => Selection::Range { since, last, branch: cx.branch()? },
                None => Selection::All,
            };
        let (password, device) = (self.password.read(cx)?, cx.device()?);
        let write = |out: &mut dyn Write| {
            create_bundle(cx.history(), &selection, &device, password.as_ref(), out, cx)
        };
        if is_stream(&self.file) {
            return write(&mut &*cx).map(|_| ());
        }
        let path = Path::new(&cx.invocation.cwd).join(&self.file);
        if fs::symlink_metadata(path).is_ok_and(|existing| !existing.is_file()) {
            // It may be standard output by another name, so nothing is reported.
            let file = cx.open(&self.file, OFlag::O_WRONLY | OFlag::O_TRUNC)?;
            return write(&mut BufWriter::new(file)).map(|_| ());
        }
        let done = self.replace_file(cx, write)?;
        cx.report(&exchange_json(&done, &device), || {
            format!("Bundled {}", amount(done.revisions_sent, done.bytes_sent))
        })
    }

    /// An older bundle of the same name stays until the new one is whole and durable.
    fn replace_file(
        &self,
        cx: &Context,
        write: impl FnOnce(&mut dyn Write) -> Result<Exchanged>,
    ) -> Result<Exchanged> {
        let name =
            self.file.file_name().ok_or_else(|| Error::usage("name a file for the bundle"))?;
        let parent =
            self.file.parent().filter(|dir| *dir != Path::new("")).unwrap_or(Path::new("."));
        let dir = cx.open_dir(parent, false)?;
        let partial = format!(".revfs-{:08x}.partial", getrandom::u32().map_err(Error::failed)?);
        let file =
            cx.open(&parent.join(&partial), OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL)?;
        let finish = |done| {
            file.sync_all()?;
            renameat(&dir, partial.as_str(), &dir, name)?;
            dir.sync_all()?;
            Ok(done)
        };
        write(&mut BufWriter::new(&file))
            .and_then(finish)
            .inspect_err(|_| _ = unlinkat(&dir, partial.as_str(), UnlinkatFlags::NoRemoveDir))
            .context(|| format!("cannot write {}", self.file.display()))
    }
}

impl Apply {
    fn run(&self, cx: &Context) -> Result<()> {
        let password = self.password.read(cx)?;
        let input =
            if is_stream(&self.file) { cx.stdin()? } else { cx.open(&self.file, OFlag::O_RDONLY)? };
        let done = remote::Bundle::open(input, password.as_ref())
            .and_then(|bundle| bundle.apply(&cx.repo().branches, cx))
            .context(|| format!("cannot apply the bundle {}", self.file.display()))?;
        cx.report_exchange(&done)
    }
}
