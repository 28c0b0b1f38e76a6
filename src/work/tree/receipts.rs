//! Making a request take effect once, though the kernel sends it again after a crash.
//!
//! A change that cannot simply be repeated has a receipt in its own record of the log. A thread has
//! answered one request before it takes the next, so only the last receipt of each counts.

use std::cell::Cell;
use std::collections::VecDeque;

use super::node::NodeId;

/// Enough for all the threads of several daemons that have died in a row.
const MAX_RECEIPTS: usize = 64;

/// Names one request of one mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RequestId {
    pub mount: u32,
    pub number: u64,
}

#[derive(Clone, Copy, Debug)]
pub(in crate::work) struct Receipt {
    pub request: RequestId,
    pub thread: u32,
}

thread_local! {
    /// With no random number, the system's will do.
    static THREAD: u32 = getrandom::u32().unwrap_or(nix::unistd::gettid().as_raw() as u32);
    static SERVING: Cell<Option<RequestId>> = const { Cell::new(None) };
}

/// Runs `change` on behalf of a request, so that what it logs has a receipt.
pub(crate) fn with_receipt<T>(request: RequestId, change: impl FnOnce() -> T) -> T {
    SERVING.set(Some(request));
    let outcome = change();
    SERVING.set(None);
    outcome
}

impl Receipt {
    /// For the request that this thread is serving, if it is.
    pub fn of_this_thread() -> Option<Self> {
        Some(Self { request: SERVING.get()?, thread: THREAD.with(|thread| *thread) })
    }
}

/// Oldest first, each with the node that its request made or changed.
#[derive(Default)]
pub(in crate::work) struct Receipts(VecDeque<(Receipt, NodeId)>);

impl Receipts {
    pub fn add(&mut self, receipt: Receipt, node: NodeId) {
        self.0.retain(|(older, _)| older.thread != receipt.thread);
        if self.0.len() == MAX_RECEIPTS {
            self.0.pop_front();
        }
        self.0.push_back((receipt, node));
    }

    pub fn find(&self, request: RequestId) -> Option<NodeId> {
        self.iter().find(|(receipt, _)| receipt.request == request).map(|(_, node)| node)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Receipt, NodeId)> {
        self.0.iter().copied()
    }
}
