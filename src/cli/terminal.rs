//! The user's end of a command: standard streams, progress bars, and the user's own files.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::report::printable;
use crate::daemon::{Answer, Call, Client, announce_readiness};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::fuse::{self};
use crate::lock::Mutex;
use crate::mount_table::MountRecord;
use crate::progress::Unit;

/// Work that is over sooner than this shows no bar.
const BAR_DELAY: Duration = Duration::from_millis(300);

#[derive(Default)]
pub(super) struct Terminal {
    stage: Mutex<Option<Stage>>,
}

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
    pub fn print(&self, bytes: &[u8]) -> Result<()> {
        let mut stdout = std::io::stdout().lock();
        let written = self.above_bar(|| stdout.write_all(bytes).and_then(|()| stdout.flush()));
        written.map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => Error::new(ErrorKind::Abandoned, "the output was closed"),
            _ => Error::from(error).during("cannot write the output"),
        })
    }

    pub fn tell(&self, line: &str) {
        _ = self.above_bar(|| writeln!(std::io::stderr(), "{}", printable(line.as_bytes())));
    }

    fn above_bar<T>(&self, write: impl FnOnce() -> T) -> T {
        match &*self.stage.lock() {
            Some(stage) => stage.bar.suspend(write),
            None => write(),
        }
    }

    fn begin_stage(&self, label: String, unit: Unit, total: Option<u64>) {
        let template = match (unit, total) {
            (Unit::Bytes, Some(_)) => {
                "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}"
            }
            (Unit::Items, Some(_)) => "{msg} {wide_bar} {human_pos}/{human_len} {eta}",
            (Unit::Bytes, None) => "{msg} {bytes} {bytes_per_sec}",
            (Unit::Items, None) => "{msg} {human_pos}",
        };
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::hidden().with_style(style).with_message(label);
        total.inspect(|total| bar.set_length(*total));
        *self.stage.lock() = Some(Stage { started: Instant::now(), bar });
    }

    fn show_position(&self, position: u64) {
        if let Some(Stage { started, bar }) = &*self.stage.lock() {
            if bar.is_hidden() && started.elapsed() > BAR_DELAY && std::io::stderr().is_terminal() {
                bar.set_draw_target(indicatif::ProgressDrawTarget::stderr());
            }
            bar.set_position(position);
        }
    }
}

impl Client for Terminal {
    fn perform(&self, call: Call) -> Result<Answer> {
        let mut answer = Answer::default();
        match call {
            Call::Output(bytes) => self.print(&bytes)?,
            Call::Tell(line) => self.tell(&line),
            Call::Stage { label, unit, total } => self.begin_stage(label, unit, total),
            Call::Position(position) => self.show_position(position),
            Call::Open { path, flags, mode } => {
                let access = flags & libc::O_ACCMODE;
                let mut options = File::options();
                options.read(access != libc::O_WRONLY).write(access != libc::O_RDONLY);
                answer.fd = Some(options.custom_flags(flags).mode(mode).open(path)?.into());
            }
            Call::MakeDir(path) => std::fs::create_dir_all(path)?,
            Call::Ready => announce_readiness()?,
            Call::Stdin => answer.fd = Some(std::io::stdin().as_fd().try_clone_to_owned()?),
            Call::Attach { repository, point, options } => {
                let point = Path::new(&point);
                let attached = fuse::attach(repository.as_ref(), point, options);
                answer.fd =
                    Some(attached.context(|| format!("cannot mount at {}", point.display()))?);
                answer.device = MountRecord::at(point)?.map(|mount| mount.device);
            }
            Call::Detach { point, lazy } => {
                let point = Path::new(&point);
                fuse::detach(point, lazy)
                    .context(|| format!("cannot unmount {}", point.display()))?;
            }
        }
        Ok(answer)
    }
}
