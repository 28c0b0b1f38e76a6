//! The user's pager, such as `less`.

use std::env::var_os;
use std::ffi::OsString;
use std::io::{self, Write};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use signal_hook::consts::{SIGINT, SIGQUIT};

use crate::error::{Context, Error, Result};

const DEFAULT_PAGER: &str = "less";
/// As Git sets them: leave if one screen is enough, show colours, and keep the text on the screen.
const DEFAULT_OPTIONS: [(&str, &str); 2] = [("LESS", "FRX"), ("LV", "-c")];
/// A shell's statuses for a program that it cannot start.
const NOT_STARTED: [i32; 2] = [126, 127];

/// It starts with the first output, so that an error before that is not paged.
pub(super) struct Pager {
    command: OsString,
    process: Option<Child>,
    is_interrupted: Arc<AtomicBool>,
}

impl Pager {
    /// `None` if the user wants none, or has none.
    pub fn of_user() -> Option<Self> {
        let has_default = || {
            let search_path = var_os("PATH").unwrap_or_default();
            std::env::split_paths(&search_path).any(|dir| dir.join(DEFAULT_PAGER).is_file())
        };
        let command = var_os("REVFS_PAGER").or_else(|| var_os("PAGER"));
        let command = command.or_else(|| has_default().then(|| DEFAULT_PAGER.into()));
        let command = command.filter(|command| !command.is_empty() && command != "cat")?;
        Some(Self { command, process: None, is_interrupted: Arc::default() })
    }

    pub fn has_started(&self) -> bool {
        self.process.is_some()
    }

    /// Fails as a closed pipe does once the user has left the pager, or has pressed Ctrl-C.
    pub fn require_reader(&mut self) -> io::Result<()> {
        let has_ended =
            self.process.as_mut().is_some_and(|it| matches!(it.try_wait(), Ok(Some(_))));
        if has_ended || self.is_interrupted.load(Relaxed) {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        Ok(())
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.require_reader()?;
        let process = match self.process.take() {
            Some(process) => process,
            None => self.start()?,
        };
        let input = self.process.insert(process).stdin.as_mut();
        input.ok_or(io::ErrorKind::BrokenPipe)?.write_all(bytes)
    }

    /// Ends the output, and waits until the user has left the pager.
    pub fn finish(self) -> Result<()> {
        let Some(mut process) = self.process else { return Ok(()) };
        let status = process.wait().context(|| "cannot wait for the pager")?;
        if status.code().is_some_and(|code| NOT_STARTED.contains(&code)) {
            return Err(Error::failed(format!(
                "cannot run the pager `{}`",
                self.command.display()
            ))
            .with_hint("set REVFS_PAGER or PAGER to another, or pass --no-pager"));
        }
        Ok(())
    }

    fn start(&self) -> io::Result<Child> {
        // The keyboard's signals reach the pager too, and it lives on. If this process ended first, the
        // shell and the pager would fight over the terminal.
        for signal in [SIGINT, SIGQUIT] {
            signal_hook::flag::register(signal, self.is_interrupted.clone())?;
        }
        let mut script = OsString::from("trap : INT QUIT; ");
        script.push(&self.command);
        let mut shell = Command::new("/bin/sh");
        shell.arg("-c").arg(script).stdin(Stdio::piped());
        shell.envs(DEFAULT_OPTIONS.into_iter().filter(|(name, _)| var_os(name).is_none()));
        shell.spawn()
    }
}
