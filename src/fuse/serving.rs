//! What all requests have in common: pacing, surviving a panic, and sending the reply.

use std::ffi::OsStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use fuser::{
    FileHandle, FopenFlags, Generation, INodeNo, InitFlags, ReplyAttr, ReplyCreate, ReplyEmpty,
    ReplyEntry, Request,
};

use super::connection::Connection;
use super::directories::create;
use super::files::{may_hide_stores, open_in_work};
use super::prefill::Prefill;
use super::replies::{Refuse, attributes, errno, lifetime};
use super::warm_up::WarmUp;
use crate::error::Result;
use crate::view::{Found, Handle, View};
use crate::work::{Creation, NodeId, RequestId, takeover, with_receipt};

pub(super) struct Requests {
    pub connection: Arc<Connection>,
    /// The capabilities to ask for.
    pub wanted: InitFlags,
    pub warm_up: WarmUp,
    pub prefill: Prefill,
}

/// The kernel sets it in the number of a request that it sends again.
const RESENT: u64 = 1 << 63;

impl Requests {
    pub fn new(connection: Arc<Connection>, wanted: InitFlags, warm_up: WarmUp) -> Self {
        Self { connection, wanted, warm_up, prefill: Prefill::new() }
    }

    /// If `request` panics its reply is dropped, which answers `EIO`, and the mount carries on.
    pub fn serve(&self, request: impl FnOnce(&View)) {
        let request = AssertUnwindSafe(|| request(&self.connection.view));
        // The panic has been logged by then.
        self.connection.pacer.serve(|| _ = catch_unwind(request));
    }

    /// Runs `work`, and gives its result to `send` or its error to the kernel.
    pub fn answer<R: Refuse, T>(
        &self,
        reply: R,
        send: impl FnOnce(R, T),
        work: impl FnOnce(&View) -> Result<T>,
    ) {
        self.serve(|view| match work(view) {
            Ok(value) => send(reply, value),
            Err(error) => reply.refuse(errno(&error)),
        });
    }

    /// As `answer`, for a request that has no result.
    pub fn confirm(&self, reply: ReplyEmpty, work: impl FnOnce(&View) -> Result<()>) {
        self.answer(reply, |reply, ()| reply.ok(), work);
    }

    /// As `confirm`, for a change that must not be made twice.
    pub fn confirm_once(
        &self,
        request: &Request,
        reply: ReplyEmpty,
        change: impl FnOnce(&View) -> Result<()>,
    ) {
        self.confirm(reply, |view| match self.earlier_effect(request) {
            Some(_) => Ok(()),
            None => with_receipt(self.id_of(request), || change(view)),
        });
    }

    /// Runs a change that gives a node a name, unless it has run for this request before.
    pub fn name_once(
        &self,
        request: &Request,
        change: impl FnOnce() -> Result<Found>,
    ) -> Result<Found> {
        let view = &self.connection.view;
        if let Some(node) = self.earlier_effect(request)
            && let Some(stat) = takeover::hold_again(view.work(), node)?
        {
            return Ok(view.found_in_work(node, stat, None));
        }
        with_receipt(self.id_of(request), change)
    }

    /// The node that the request made or changed, if an earlier daemon has served it.
    fn earlier_effect(&self, request: &Request) -> Option<NodeId> {
        if request.unique().0 & RESENT == 0 {
            return None;
        }
        takeover::receipt_of(self.connection.view.work(), self.id_of(request))
    }

    pub fn id_of(&self, request: &Request) -> RequestId {
        RequestId { mount: self.connection.id, number: request.unique().0 & !RESENT }
    }

    pub fn send_entry(&self, reply: ReplyEntry, found: Found) {
        self.connection.view.holds().flush();
        reply.entry_with_ttls(
            &self.lifetime_of_stat(&found),
            &lifetime(found.keep_name),
            &attributes(&found, self.connection.ownership),
            Generation(found.generation.into()),
        );
    }

    pub fn send_attr(&self, reply: ReplyAttr, found: Found) {
        reply.attr(&self.lifetime_of_stat(&found), &attributes(&found, self.connection.ownership));
    }

    fn lifetime_of_stat(&self, found: &Found) -> Duration {
        lifetime(found.keep_stat && !may_hide_stores(&self.connection, found.ino, &found.stat))
    }

    pub fn make(
        &self,
        request: &Request,
        reply: ReplyEntry,
        (dir, name): (INodeNo, &OsStr),
        new: Result<Creation>,
    ) {
        let send = |reply, found| self.send_entry(reply, found);
        self.answer(reply, send, |view| {
            let found = self.name_once(request, || create(view, dir, Some(name), new?))?;
            self.connection.note_stamp(&found);
            Ok(found)
        });
    }

    /// With no name, it is an `O_TMPFILE`.
    pub fn make_and_open(
        &self,
        request: &Request,
        reply: ReplyCreate,
        (dir, name): (INodeNo, Option<&OsStr>),
        new: Creation,
        flags: i32,
    ) {
        // A fast mount hears of no `release`.
        let handle = match self.connection.view.is_fast() {
            true => Handle::READING,
            false => Handle::new(self.id_of(request).number, flags),
        };
        let send = |reply: ReplyCreate, found| {
            self.connection.view.holds().flush();
            let attributes = attributes(&found, self.connection.ownership);
            let caching = FopenFlags::FOPEN_KEEP_CACHE;
            reply.created(
                &lifetime(true),
                &attributes,
                Generation(0),
                FileHandle(handle.0),
                caching,
            );
        };
        self.answer(reply, send, |view| {
            let found = self.name_once(request, || create(view, dir, name, new))?;
            // If it fails, the kernel never learns of this node, and so will never forget it.
            open_in_work(&self.connection, view.writable(found.ino)?, handle)
                .inspect_err(|_| view.forget(found.ino, 1))?;
            self.connection.note_stamp(&found);
            Ok(found)
        });
    }
}
