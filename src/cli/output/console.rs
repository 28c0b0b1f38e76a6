//! A running command's standard output, standard error and progress.
//!
//! Each call to the user may cross a socket, so output is buffered and progress is sent only now
//! and then. A line on standard error never overtakes the output before it.

use std::fmt::Display;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::text::printable;
use crate::daemon::{Call, Client, Invocation};
use crate::error::{Error, Result};
use crate::lock::{Mutex, Rank};
use crate::progress::{Progress, Unit};

const BUFFER_BYTES: usize = 32 << 10;
/// After this long, the next write or step of progress is sent at once.
const SEND_EVERY: Duration = Duration::from_millis(100);

/// The number is the ANSI code.
#[derive(Clone, Copy)]
pub(in crate::cli) enum Colour {
    Red = 31,
    Green = 32,
    Yellow = 33,
}

/// Any of a command's threads may use it.
pub(in crate::cli) struct Console<'a> {
    client: &'a dyn Client,
    is_json: bool,
    is_terminal: bool,
    has_colour: bool,
    buffer: Mutex<OutputBuffer>,
    /// How much of the stage is done, in its unit.
    position: AtomicU64,
    position_sent_at: Mutex<Instant>,
}

struct OutputBuffer {
    unsent: Vec<u8>,
    flushed_at: Instant,
}

impl<'a> Console<'a> {
    pub fn new(invocation: &Invocation, client: &'a dyn Client, is_json: bool) -> Self {
        let now = Instant::now();
        Self {
            client,
            is_json,
            is_terminal: invocation.is_terminal,
            has_colour: invocation.colour,
            buffer: Mutex::new(Rank::Output, OutputBuffer { unsent: Vec::new(), flushed_at: now }),
            position: AtomicU64::new(0),
            position_sent_at: Mutex::new(Rank::Output, now),
        }
    }

    /// Whether the user asked for JSON.
    pub fn is_json(&self) -> bool {
        self.is_json
    }

    pub fn is_terminal(&self) -> bool {
        self.is_terminal
    }

    /// The text in a colour, if the user's output shows colours.
    pub fn paint(&self, colour: Colour, text: impl Display) -> String {
        if self.has_colour {
            format!("\x1b[{}m{text}\x1b[0m", colour as u8)
        } else {
            text.to_string()
        }
    }

    /// Writes to standard output. Hold no lock that a request needs: it may be a file in the mount.
    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        let mut buffer = self.buffer.lock();
        buffer.unsent.extend_from_slice(bytes);
        let is_due =
            buffer.unsent.len() >= BUFFER_BYTES || buffer.flushed_at.elapsed() > SEND_EVERY;
        drop(buffer);
        if is_due {
            self.flush()?;
        }
        Ok(())
    }

    pub fn line(&self, line: impl Display) -> Result<()> {
        self.write(format!("{line}\n").as_bytes())
    }

    /// Writes a line of a user's file: exactly, unless it could command a terminal.
    pub fn content_line(&self, colour: Option<Colour>, line: &[u8]) -> Result<()> {
        if !self.is_terminal {
            return self.write(&[line, b"\n"].concat());
        }
        match colour {
            Some(colour) => self.line(self.paint(colour, printable(line))),
            None => self.line(printable(line)),
        }
    }

    /// One line of JSON with `--json`, and the text otherwise.
    pub fn report<D: Display>(
        &self,
        value: &impl Serialize,
        text: impl FnOnce() -> D,
    ) -> Result<()> {
        if self.is_json {
            self.line(serde_json::to_string(value).map_err(Error::failed)?)
        } else {
            self.line(text())
        }
    }

    /// A line on standard error.
    pub fn tell(&self, line: impl Display) -> Result<()> {
        self.flush()?;
        self.client.perform(Call::Tell(line.to_string()))?;
        Ok(())
    }

    /// Flushes, and returns only once the user's process has written it all.
    pub fn deliver(&self) -> Result<()> {
        self.flush()?;
        // Output has no reply. Any call that has one is answered after it, and this one is harmless.
        self.client.perform(Call::Stdin).map(drop)
    }

    pub fn flush(&self) -> Result<()> {
        // Held while the bytes are sent, so that those of another thread cannot overtake them.
        let mut buffer = self.buffer.lock();
        buffer.flushed_at = Instant::now();
        let bytes = std::mem::take(&mut buffer.unsent);
        if !bytes.is_empty() {
            self.client.perform(Call::Output(bytes))?;
        }
        Ok(())
    }
}

/// The user's standard output.
impl io::Write for &Console<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Console::write(self, bytes)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(Console::flush(self)?)
    }
}

impl Progress for Console<'_> {
    fn stage(&self, label: &str, unit: Unit, total: Option<u64>) {
        self.position.store(0, Relaxed);
        // If the user has gone, a later `advance` says so.
        _ = self.client.perform(Call::Stage { label: label.to_owned(), unit, total });
    }

    fn advance(&self, amount: u64) -> Result<()> {
        let position = self.position.fetch_add(amount, Relaxed) + amount;
        // No worker waits here for another that is sending, and the caller may hold any lock.
        if let Some(mut sent_at) = self.position_sent_at.try_lock()
            && sent_at.elapsed() > SEND_EVERY
        {
            *sent_at = Instant::now();
            self.client.perform(Call::Position(position))?;
        }
        Ok(())
    }

    fn warn(&self, message: &str) {
        // A warning that cannot be shown must not stop the work that it is about.
        _ = self.tell(format_args!("warning: {message}"));
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::daemon::testing::RecordingClient;

    #[test]
    fn a_warning_comes_after_the_output_before_it() {
        let client = RecordingClient::default();
        let console = Console::new(&Invocation::default(), &client, false);
        console.line("before").unwrap();
        console.warn("careful");
        console.line("after").unwrap();
        console.flush().unwrap();
        assert_eq!(client.take_text(), "before\nstderr: warning: careful\nafter\n");
    }

    #[test]
    fn a_full_buffer_is_sent_with_no_flush() {
        let client = RecordingClient::default();
        let console = Console::new(&Invocation::default(), &client, false);
        console.write(&[b'x'; BUFFER_BYTES]).unwrap();
        assert_eq!(client.take_text().len(), BUFFER_BYTES);
    }

    #[test]
    fn a_files_line_is_exact_except_on_a_terminal() {
        let shown = |invocation| {
            let client = RecordingClient::default();
            let console = Console::new(&invocation, &client, false);
            console.content_line(Some(Colour::Red), b"\x1b[2J").unwrap();
            console.flush().unwrap();
            client.take_text()
        };
        let terminal = Invocation { is_terminal: true, ..Invocation::default() };
        assert_eq!(shown(Invocation::default()), "\x1b[2J\n");
        assert_eq!(shown(terminal.clone()), "\\u{1b}[2J\n");
        assert_eq!(shown(Invocation { colour: true, ..terminal }), "\x1b[31m\\u{1b}[2J\x1b[0m\n");
    }

    #[test]
    fn a_report_is_json_or_text() {
        for (is_json, expected) in [(true, "{\"count\":1}\n"), (false, "one\n")] {
            let client = RecordingClient::default();
            let console = Console::new(&Invocation::default(), &client, is_json);
            console.report(&json!({ "count": 1 }), || "one").unwrap();
            console.flush().unwrap();
            assert_eq!(client.take_text(), expected);
        }
    }
}
