//! What all requests have in common: pacing, surviving a panic, and sending the reply.

use std::ffi::OsStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fuser::{
    FopenFlags, Generation, INodeNo, InitFlags, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry,
};

use super::connection::Connection;
use super::directories::create;
use super::files::open_in_work;
use super::prefill::Prefill;
use super::replies::{Refuse, attributes, errno, lifetime};
use crate::error::Result;
use crate::view::{Found, View};
use crate::work::Creation;

pub(super) struct Requests {
    pub connection: Arc<Connection>,
    /// What the kernel offered.
    pub capabilities: InitFlags,
    pub prefill: Prefill,
}

impl Requests {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self { connection, capabilities: InitFlags::empty(), prefill: Prefill::new() }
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

    pub fn send_entry(&self, reply: ReplyEntry, found: Found) {
        reply.entry_with_ttls(
            &lifetime(found.keep_stat),
            &lifetime(found.keep_name),
            &attributes(&found, self.connection.ownership),
            Generation(0),
        );
    }

    pub fn send_attr(&self, reply: ReplyAttr, found: Found) {
        reply.attr(&lifetime(found.keep_stat), &attributes(&found, self.connection.ownership));
    }

    pub fn make(&self, reply: ReplyEntry, dir: INodeNo, name: &OsStr, new: Result<Creation>) {
        self.answer(
            reply,
            |reply, found| self.send_entry(reply, found),
            |view| create(view, dir, Some(name), new?),
        );
    }

    /// With no name, it is an `O_TMPFILE`.
    pub fn make_and_open(
        &self,
        reply: ReplyCreate,
        dir: INodeNo,
        name: Option<&OsStr>,
        new: Creation,
        flags: i32,
    ) {
        let send = |reply: ReplyCreate, (found, handle)| {
            let attributes = attributes(&found, self.connection.ownership);
            reply.created(
                &lifetime(true),
                &attributes,
                Generation(0),
                handle,
                FopenFlags::FOPEN_KEEP_CACHE,
            );
        };
        self.answer(reply, send, |view| {
            let found = create(view, dir, name, new)?;
            match open_in_work(&self.connection, view.writable(found.ino)?, flags) {
                Ok(handle) => Ok((found, handle)),
                Err(error) => {
                    // The kernel never learns of this node, and so will never forget it.
                    view.forget(found.ino, 1);
                    Err(error)
                }
            }
        });
    }
}
