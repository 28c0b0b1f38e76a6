//! A folder whose requests pass only as the test lets them, so that commands interleave at any point.

#![allow(clippy::disallowed_types, reason = "it is held across requests, whose locks have ranks")]

use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex};

use bytes::Bytes;

use crate::error::{Error, Result};
use crate::remote::Location;
use crate::remote::backend::contract::{Backend, ListedFile, Traffic};

pub(super) const KILLED: &str = "killed by the test";

/// It serves one command.
#[derive(Default)]
pub(super) struct Gate {
    state: Mutex<GateState>,
    changed: Condvar,
}

#[derive(Default)]
struct GateState {
    /// How many more requests may pass.
    allowance: u32,
    waiting: u32,
    is_killed: bool,
    has_ended: bool,
    /// The files that have been written, and with `None` those that have been deleted.
    changes: Vec<(String, Option<Bytes>)>,
}

impl Gate {
    pub fn before(self: &Arc<Self>, folder: &Path) -> Location {
        let Location { address, backend } = Location::folder(File::open(folder).unwrap());
        Location { address, backend: Arc::new(GatedBackend { gate: self.clone(), backend }) }
    }

    /// Returns when the command has made so many more requests, or has ended. Says whether it has.
    pub fn allow(&self, requests: u32) -> bool {
        self.change(|state| state.allowance = requests);
        let is_running = |state: &mut GateState| {
            !state.has_ended && (state.is_killed || state.allowance > 0 || state.waiting == 0)
        };
        self.changed.wait_while(self.state.lock().unwrap(), is_running).unwrap().has_ended
    }

    /// Nothing more of the command reaches the folder.
    pub fn kill(&self) {
        self.change(|state| state.is_killed = true);
    }

    pub fn note_end(&self) {
        self.change(|state| state.has_ended = true);
    }

    pub fn take_changes(&self) -> Vec<(String, Option<Bytes>)> {
        std::mem::take(&mut self.state.lock().unwrap().changes)
    }

    fn change(&self, change: impl FnOnce(&mut GateState)) {
        change(&mut self.state.lock().unwrap());
        self.changed.notify_all();
    }

    fn pass<T>(&self, request: impl FnOnce(&mut GateState) -> Result<T>) -> Result<T> {
        self.change(|state| state.waiting += 1);
        let is_closed = |state: &mut GateState| state.allowance == 0 && !state.is_killed;
        let mut state = self.changed.wait_while(self.state.lock().unwrap(), is_closed).unwrap();
        state.waiting -= 1;
        if state.is_killed {
            return Err(Error::failed(KILLED));
        }
        state.allowance -= 1;
        self.changed.notify_all();
        request(&mut state)
    }
}

struct GatedBackend {
    gate: Arc<Gate>,
    backend: Arc<dyn Backend>,
}

impl Backend for GatedBackend {
    fn list(&self, dir: &str) -> Result<Vec<ListedFile>> {
        self.gate.pass(|_| self.backend.list(dir))
    }

    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        self.gate.pass(|_| self.backend.read(path, range))
    }

    fn read_all(&self, path: &str, limit: u64) -> Result<Option<Bytes>> {
        self.gate.pass(|_| self.backend.read_all(path, limit))
    }

    fn write(&self, path: &str, bytes: Bytes) -> Result<()> {
        self.gate.pass(|state| {
            state.changes.push((path.to_owned(), Some(bytes.clone())));
            self.backend.write(path, bytes)
        })
    }

    fn delete(&self, path: &str) -> Result<()> {
        self.gate.pass(|state| {
            state.changes.push((path.to_owned(), None));
            self.backend.delete(path)
        })
    }

    fn copy_stamp(&self, path: &str) -> Result<Option<String>> {
        self.backend.copy_stamp(path)
    }

    fn traffic(&self) -> &Traffic {
        self.backend.traffic()
    }
}
