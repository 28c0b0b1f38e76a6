//! Each kernel request, translated into a call of the view or of the writable layer.
//!
//! Writes go through to the daemon, except on a fast mount. With the writeback cache, a snapshot
//! cannot catch several files at one instant. Locks are left to the kernel, which is right for a local filesystem.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use nix::errno::Errno;

use super::directories::{self, creation, name, special_content};
use super::files;
use super::privileges::{self, is_root};
use super::replies::{send_disk, send_xattr};
use super::serving::Requests;
use super::warm_up::NOWHERE;
use crate::object::{Content, DirRef, FileRef, Owner, SeekTarget, Time};
use crate::view::{Handle, Ino};
use crate::work::{ACCESS_ACL, AttrChange, XattrMode, ops};

pub(super) const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// How many requests for read-ahead and writeback the kernel may have under way.
const MAX_BACKGROUND_REQUESTS: u16 = 64;
/// The reply to `copy_file_range` has 32 bits for the count.
const MAX_COPY_BYTES: u64 = 1 << 31;

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Each of these is only a gain in speed or function, so a refusal is no reason to stop.
        _ = config.add_capabilities(self.wanted);
        _ = config.set_max_write(MAX_REQUEST_BYTES);
        _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, child: &OsStr, reply: ReplyEntry) {
        if dir.0 == NOWHERE {
            reply.error(fuser::Errno::ENOENT);
            return self.warm_up.finish(child);
        }
        let send = |reply, found| self.send_entry(reply, found);
        self.answer(reply, send, |_| directories::lookup(&self.connection, Ino(dir.0), child));
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        // This request has no reply. A panic has been logged, and must not end the thread.
        _ = catch_unwind(AssertUnwindSafe(|| self.connection.forget(Ino(ino.0), count)));
        // One follows each `unlink`, just ahead of the program's next request.
        self.connection.pacer.poll_briefly();
    }

    fn getattr(&self, _: &Request, ino: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let send = |reply, found| self.send_attr(reply, found);
        self.answer(reply, send, |_| files::stat(&self.connection, Ino(ino.0), handle.is_none()));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        handle: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_setid: bool,
        reply: ReplyAttr,
    ) {
        let ino = Ino(ino.0);
        let now = Time::now();
        let time = |time| match time {
            TimeOrNow::SpecificTime(time) => time.into(),
            TimeOrNow::Now => now,
        };
        let change = AttrChange {
            mode: mode.map(|mode| mode as u16),
            owner: None,
            size,
            atime: atime.map(time),
            mtime: mtime.map(time),
            ctime: ctime.map(Time::from),
            // A fast mount's handles are all alike, and only a writer's comes with this request.
            is_by_writer: handle.is_some_and(|handle| {
                Handle(handle.0) != Handle::READING || self.connection.view.is_fast()
            }),
        };
        let send = |reply, found| self.send_attr(reply, found);
        self.answer(reply, send, |view| {
            if drop_setid {
                privileges::drop_setid(&self.connection, request, view.writable(ino)?)?;
            }
            files::set_attrs(&self.connection, ino, uid, gid, change)
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let send = |reply: ReplyData, target: Bytes| reply.data(&target);
        self.answer(reply, send, |view| view.read_link(Ino(ino.0)));
    }

    fn mknod(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: fuser::Owner,
        reply: ReplyEntry,
    ) {
        let new = special_content(mode, rdev).map(|content| creation(content, mode, umask, owner));
        self.make(request, reply, (dir, name), new);
    }

    fn mkdir(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: fuser::Owner,
        reply: ReplyEntry,
    ) {
        let new = creation(Content::Dir(DirRef::empty()), mode, umask, owner);
        self.make(request, reply, (dir, name), Ok(new));
    }

    fn symlink(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: fuser::Owner,
        reply: ReplyEntry,
    ) {
        let content = Content::symlink(target.as_os_str().as_bytes())
            .ok_or_else(|| Errno::ENAMETOOLONG.into());
        self.make(
            request,
            reply,
            (dir, name),
            content.map(|content| creation(content, 0o777, 0, owner)),
        );
    }

    fn create(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: fuser::Owner,
        reply: ReplyCreate,
    ) {
        if self.connection.view.is_fast() {
            // The kernel goes on with `mknod` and `open`, and so learns to send no `release` either.
            return reply.error(fuser::Errno::ENOSYS);
        }
        let new = creation(Content::File(FileRef::empty()), mode, umask, owner);
        self.make_and_open(request, reply, (dir, Some(name)), new, flags);
    }

    fn tmpfile(
        &self,
        request: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: fuser::Owner,
        reply: ReplyCreate,
    ) {
        let new = creation(Content::File(FileRef::empty()), mode, umask, owner);
        self.make_and_open(request, reply, (dir, None), new, flags);
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        dir: INodeNo,
        new_name: &OsStr,
        reply: ReplyEntry,
    ) {
        let send = |reply, found| self.send_entry(reply, found);
        self.answer(reply, send, |view| {
            let node = view.writable(Ino(ino.0))?;
            let dir = view.writable(Ino(dir.0))?;
            let name = name(new_name)?;
            self.name_once(request, || {
                let (node, stat) = ops::link(view.work(), node, dir, &name)?;
                view.note_new_name(dir, &name);
                Ok(view.found_in_work(node, stat, Some((dir, &name))))
            })
        });
    }

    fn unlink(&self, request: &Request, dir: INodeNo, child: &OsStr, reply: ReplyEmpty) {
        self.confirm_once(request, reply, |view| {
            ops::remove(view.work(), view.writable(Ino(dir.0))?, &name(child)?, false)
        });
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, child: &OsStr, reply: ReplyEmpty) {
        self.confirm_once(request, reply, |view| {
            let dir = view.writable_at(Ino(dir.0), child.as_bytes())?;
            ops::remove(view.work(), dir, &name(child)?, true)
        });
    }

    fn rename(
        &self,
        request: &Request,
        dir: INodeNo,
        old: &OsStr,
        new_dir: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        owner: Option<fuser::Owner>,
        reply: ReplyEmpty,
    ) {
        self.confirm_once(request, reply, |view| {
            let owner = owner.map(|owner| Owner { uid: owner.uid, gid: owner.gid });
            let owner = owner.unwrap_or(self.connection.ownership.mounter);
            directories::rename(view, (dir, old), (new_dir, new), flags.bits(), owner)
        });
    }

    /// A writable mount that shows history has to see each open, or a stored file could be mapped for writing.
    fn open(
        &self,
        request: &Request,
        ino: INodeNo,
        OpenFlags(flags): OpenFlags,
        _: bool,
        reply: ReplyOpen,
    ) {
        let view = &self.connection.view;
        if (view.is_fast() || !view.is_writable())
            && self.connection.capabilities.contains(InitFlags::FUSE_NO_OPEN_SUPPORT)
        {
            return reply.error(fuser::Errno::ENOSYS);
        }
        let handle = Handle::new(self.id_of(request).number, flags);
        let send = |reply: ReplyOpen, caching| reply.opened(FileHandle(handle.0), caching);
        self.answer(reply, send, |_| {
            self.prefill.on_open(&self.connection, Ino(ino.0));
            files::open(&self.connection, Ino(ino.0), handle)
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.confirm(reply, |view| {
            view.holds().set_open(Handle(handle.0), None);
            Ok(())
        });
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let send = |reply: ReplyData, bytes: Bytes| reply.data(&bytes);
        self.answer(reply, send, |view| view.read(Ino(ino.0), offset, size as usize));
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let drop_setid = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let send = |reply: ReplyWrite, ()| reply.written(data.len() as u32);
        self.answer(reply, send, |view| {
            if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
                return files::write_back(&self.connection, Ino(ino.0), offset, data);
            }
            let node = view.writable(Ino(ino.0))?;
            if drop_setid {
                privileges::drop_setid(&self.connection, request, node)?;
            }
            ops::write(view.work(), node, offset, data)
        });
    }

    /// Each write is logged before it returns, so closing has nothing to add.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(fuser::Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.confirm(reply, |_| files::sync(&self.connection, Ino(ino.0)));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.confirm(reply, |view| view.work().sync());
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.confirm(reply, |view| view.work().sync());
    }

    /// With `ENOSYS`, a kernel that can do without this request never sends it again, and keeps listings.
    ///
    /// But under the write cache it forgets a file's count of blocks at each `close`, and asks at the next
    /// `stat`. A listing that it has not kept brings those of a whole directory at once.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.connection.capabilities.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT)
            && !self.connection.view.is_fast()
        {
            return reply.error(fuser::Errno::ENOSYS);
        }
        self.serve(|_| reply.opened(FileHandle(0), FopenFlags::empty()));
    }

    fn releasedir(&self, _: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.confirm(reply, |_| Ok(()));
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        self.serve(|view| directories::list_names(view, Ino(dir.0), offset, reply));
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let ownership = self.connection.ownership;
        self.serve(|view| directories::list_entries(view, Ino(dir.0), offset, ownership, reply));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.answer(reply, send_disk, |view| view.repo().store.dir().disk());
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => XattrMode::Set,
        };
        self.confirm_once(request, reply, |view| {
            let node = view.writable(Ino(ino.0))?;
            ops::set_xattr(view.work(), node, name.as_bytes(), value, mode)?;
            if name.as_bytes() == ACCESS_ACL {
                privileges::after_acl(&self.connection, request, node)?;
            }
            Ok(())
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let send = |reply, value: Vec<u8>| send_xattr(reply, size, &value);
        self.answer(reply, send, |view| files::xattr(view, Ino(ino.0), name));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let send = |reply, names: Vec<u8>| send_xattr(reply, size, &names);
        self.answer(reply, send, |view| files::xattr_names(view, Ino(ino.0), is_root(request)));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.confirm_once(request, reply, |view| {
            ops::remove_xattr(view.work(), view.writable(Ino(ino.0))?, name.as_bytes())
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let range = offset..offset.saturating_add(len);
        self.confirm(reply, |view| {
            if !is_root(request) {
                privileges::drop_setid(&self.connection, request, view.writable(Ino(ino.0))?)?;
            }
            files::allocate(view, Ino(ino.0), range, mode)
        });
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        if self.connection.view.is_fast() {
            // Writes in the kernel's cache may lie in any hole. It then takes all of a file for data.
            return reply.error(fuser::Errno::ENOSYS);
        }
        let send = |reply: ReplyLseek, found| reply.offset(found as i64);
        self.answer(reply, send, |view| {
            let offset = offset.try_into().map_err(|_| Errno::ENXIO)?;
            let target =
                if whence == libc::SEEK_HOLE { SeekTarget::Hole } else { SeekTarget::Data };
            view.seek(Ino(ino.0), offset, target)
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let range = from_offset..from_offset.saturating_add(len.min(MAX_COPY_BYTES));
        let send = |reply: ReplyWrite, copied| reply.written(copied as u32);
        self.answer(reply, send, |view| {
            let source = view.copy_source(Ino(from.0))?;
            let node = view.writable(Ino(to.0))?;
            if !is_root(request) {
                privileges::drop_setid(&self.connection, request, node)?;
            }
            ops::copy(view.work(), source, range, (node, offset))
        });
    }
}
