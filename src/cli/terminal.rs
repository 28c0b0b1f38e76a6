//! The user's end of a command: standard streams, progress bars, and the user's own files.
//!
//! It always runs in the user's process. Nothing is printed over a progress bar.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::output::text::printable;
use super::pager::Pager;
use super::programs::{Producer, run_password_command, start_ssh};
use crate::daemon::{Answer, Call, Client, announce_readiness};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::fuse;
use crate::lock::Mutex;
use crate::mount_table::MountRecord;
use crate::progress::Unit;

/// Work that is over sooner than this shows no bar.
const BAR_DELAY: Duration = Duration::from_millis(300);

#[derive(Default)]
pub(super) struct Terminal {
    stage: Mutex<Option<Stage>>,
    pager: Mutex<Option<Pager>>,
    pub producer: Producer,
}

/// The stage of work that is under way. Dropping it clears its bar.
struct Stage {
    started: Instant,
    bar: ProgressBar,
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

impl Terminal {
    /// From now on, output goes through the user's pager, if it would go to a terminal.
    pub fn use_pager(&self) {
        *self.pager.lock() = Pager::of_user().filter(|_| io::stdout().is_terminal());
    }

    /// Clears any progress bar, and waits for any pager.
    pub fn finish(self) -> Result<()> {
        drop(self.stage);
        self.pager.into_inner().map_or(Ok(()), Pager::finish)
    }

    /// Writes to standard output at once.
    pub fn print(&self, bytes: &[u8]) -> Result<()> {
        if self.pager.lock().is_some() {
            // The screen is the pager's from here on.
            *self.stage.lock() = None;
        }
        if let Some(pager) = &mut *self.pager.lock() {
            return pager.write(bytes).map_err(output_error);
        }
        let mut stdout = io::stdout().lock();
        let written = self.above_bar(|| {
            stdout.write_all(bytes)?;
            stdout.flush()
        });
        written.map_err(output_error)
    }

    fn is_paging(&self) -> bool {
        self.pager.lock().as_ref().is_some_and(Pager::has_started)
    }

    fn tell(&self, line: &str) {
        let line = printable(line.as_bytes())
            + "
";
        if self.is_paging() && io::stderr().is_terminal() && self.print(line.as_bytes()).is_ok() {
            return;
        }
        // A command goes on even if nobody reads its remarks.
        _ = self.above_bar(|| io::stderr().write_all(line.as_bytes()));
    }

    fn above_bar<T>(&self, write: impl FnOnce() -> T) -> T {
        match &*self.stage.lock() {
            Some(stage) => stage.bar.suspend(write),
            None => write(),
        }
    }

    fn begin_stage(&self, label: String, unit: Unit, total: Option<u64>) {
        if self.is_paging() {
            return;
        }
        let bar = ProgressBar::hidden().with_style(bar_style(unit, total)).with_message(label);
        if let Some(total) = total {
            bar.set_length(total);
        }
        *self.stage.lock() = Some(Stage { started: Instant::now(), bar });
    }

    fn show_position(&self, position: u64) -> Result<()> {
        if let Some(pager) = &mut *self.pager.lock() {
            pager.require_reader().map_err(output_error)?;
        }
        if let Some(Stage { started, bar }) = &*self.stage.lock() {
            if bar.is_hidden() && started.elapsed() > BAR_DELAY && io::stderr().is_terminal() {
                bar.set_draw_target(ProgressDrawTarget::stderr());
            }
            bar.set_position(position);
        }
        Ok(())
    }
}

impl Client for Terminal {
    fn perform(&self, call: Call) -> Result<Answer> {
        let mut answer = Answer::default();
        match call {
            Call::Output(bytes) => self.print(&bytes)?,
            Call::Tell(line) => self.tell(&line),
            Call::Stage { label, unit, total } => self.begin_stage(label, unit, total),
            Call::Position(position) => self.show_position(position)?,
            Call::Open { path, flags, mode } => {
                answer.fd = Some(open(Path::new(&path), flags, mode)?.into());
            }
            Call::MakeDir(path) => std::fs::create_dir_all(path)?,
            Call::Stdin => answer.fd = Some(io::stdin().as_fd().try_clone_to_owned()?),
            Call::Attach { repository, point, options } => {
                let point = Path::new(&point);
                let connection = fuse::attach(Path::new(&repository), point, options)
                    .context(|| format!("cannot mount at {}", point.display()))?;
                answer.fd = Some(connection);
                answer.device = MountRecord::at(point)?.map(|mount| mount.device);
            }
            Call::Detach { point, lazy } => {
                let point = Path::new(&point);
                fuse::detach(point, lazy)
                    .context(|| format!("cannot unmount {}", point.display()))?;
            }
            Call::Ssh(address) => answer.fd = Some(start_ssh(&address)?.into()),
            Call::PasswordCommand => answer.fd = Some(run_password_command()?.into()),
            Call::StartProgram => answer.fd = Some(self.producer.start()?),
            Call::AwaitProgram => self.producer.wait()?,
            Call::Ready => announce_readiness()?,
        }
        Ok(answer)
    }
}

fn output_error(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Error::new(ErrorKind::Abandoned, "the output was closed"),
        _ => Error::from(error).during("cannot write the output"),
    }
}

fn bar_style(unit: Unit, total: Option<u64>) -> ProgressStyle {
    let template = match (unit, total) {
        (Unit::Bytes, Some(_)) => "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}",
        (Unit::Items, Some(_)) => "{msg} {wide_bar} {human_pos}/{human_len} {eta}",
        (Unit::Bytes, None) => "{msg} {bytes} {bytes_per_sec}",
        (Unit::Items, None) => "{msg} {human_pos}",
    };
    // A mistake in a template above is not worth stopping the work for.
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}

/// `open(2)`. The standard library takes the access mode apart from the other flags.
fn open(path: &Path, flags: i32, mode: u32) -> io::Result<File> {
    let access = flags & libc::O_ACCMODE;
    File::options()
        .read(access != libc::O_WRONLY)
        .write(access != libc::O_RDONLY)
        .custom_flags(flags)
        .mode(mode)
        .open(path)
}
