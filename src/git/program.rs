//! Running `git` or `fossil`, with none of the user's settings.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use tempfile::TempDir;

use crate::error::{Error, Result};

const PIPE_BUFFER_BYTES: usize = 1 << 20;
/// How much of a program's standard error a message shows.
const MAX_STDERR_BYTES: u64 = 4096;

pub(super) struct Program<'a> {
    name: &'static str,
    /// Where the user's shell looks for programs.
    search_path: Option<&'a OsStr>,
    /// Fossil notes in the home directory each repository that it opens.
    home: TempDir,
}

/// It is ended if this is dropped before `finish`.
pub(super) struct Running {
    pub output: BufReader<ChildStdout>,
    child: Child,
    /// A file, since a pipe that nobody reads meanwhile could fill up and stop the program.
    stderr: File,
    title: String,
}

impl<'a> Program<'a> {
    pub fn new(name: &'static str, search_path: Option<&'a OsStr>) -> Result<Self> {
        Ok(Self { name, search_path, home: tempfile::tempdir()? })
    }

    /// A directory for temporary files, in which the program runs.
    pub fn scratch(&self) -> &Path {
        self.home.path()
    }

    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = Command::new(self.name);
        command.arg(subcommand).stdin(Stdio::null());
        command.current_dir(self.scratch()).env_clear().env("HOME", self.scratch());
        command.envs(self.search_path.map(|path| ("PATH", path)));
        command
    }

    pub fn start(&self, command: &mut Command) -> Result<Running> {
        let name = self.name;
        let stderr = tempfile::tempfile()?;
        command.stdout(Stdio::piped()).stderr(stderr.try_clone()?);
        let mut child = command.spawn().map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Error::failed(format!("the `{name}` program is missing"))
                .with_hint("install it, or put it on the PATH"),
            _ => Error::from(error).during(format!("cannot run `{name}`")),
        })?;
        let output = child.stdout.take().ok_or_else(|| Error::failed("it has no output"))?;
        let title = format!("{name} {}", command.get_args().next().unwrap_or_default().display());
        let output = BufReader::with_capacity(PIPE_BUFFER_BYTES, output);
        Ok(Running { output, child, stderr, title })
    }

    /// All that a command prints, if it succeeds.
    pub fn output(&self, command: &mut Command) -> Result<Vec<u8>> {
        let mut running = self.start(command)?;
        let mut output = Vec::new();
        running.output.read_to_end(&mut output)?;
        running.finish()?;
        Ok(output)
    }
}

impl Running {
    /// Waits for the program, and fails if it has. Output that looks whole proves nothing.
    pub fn finish(mut self) -> Result<()> {
        io::copy(&mut self.output, &mut io::sink())?;
        let status = self.child.wait()?;
        if status.success() {
            return Ok(());
        }
        let mut said = Vec::new();
        self.stderr.rewind()?;
        (&self.stderr).take(MAX_STDERR_BYTES).read_to_end(&mut said)?;
        let said = String::from_utf8_lossy(said.trim_ascii());
        Err(Error::failed(format!("`{}` failed ({status}): {said}", self.title)))
    }

    /// Passes on what came of reading the output. If that ended early, the program's own error
    /// explains more.
    pub fn finish_with<T>(mut self, outcome: Result<T>) -> Result<T> {
        if outcome.is_ok() || self.output.read(&mut [0]).is_ok_and(|count| count == 0) {
            self.finish()?;
        }
        outcome
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // It may have ended, and been waited for, already.
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
