//! For the tests of this layer and the command line: a client with no user behind it.

use super::protocol::{Answer, Call, Client};
use crate::error::Result;
use crate::lock::Mutex;

/// A client that agrees to every call, does nothing, and remembers it.
#[derive(Default)]
pub(crate) struct RecordingClient {
    calls: Mutex<Vec<Call>>,
}

impl RecordingClient {
    /// The calls since this was last asked, oldest first.
    pub fn take_calls(&self) -> Vec<Call> {
        std::mem::take(&mut self.calls.lock())
    }

    /// What those calls would show, with `stderr: ` before each line of standard error.
    pub fn take_text(&self) -> String {
        let mut text = String::new();
        for call in self.take_calls() {
            match call {
                Call::Output(bytes) => text += str::from_utf8(&bytes).unwrap(),
                Call::Tell(line) => text += &format!("stderr: {line}\n"),
                _ => {}
            }
        }
        text
    }
}

impl Client for RecordingClient {
    fn perform(&self, call: Call) -> Result<Answer> {
        self.calls.lock().push(call);
        Ok(Answer::default())
    }
}
