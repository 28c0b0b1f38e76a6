//! Each kernel request, translated into a call of the view or of the writable layer.
//!
//! Writes go through to the daemon. With the writeback cache, a snapshot could not catch several
//! files at one instant. Locks are left to the kernel, which is right for a local filesystem.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use nix::errno::Errno;

use super::Connection;
use super::replies::{Refuse, attributes, device, errno, file_type, lifetime, send_xattr};
use crate::error::Result;
use crate::object::{Content, DirRef, Entry, FileRef, Name, Owner, Time};
use crate::store::Store;
use crate::view::{Found, Ino, Lookup, View};
use crate::work::{AttrChange, Creation, NodeId, RenameMode, Stat, XattrMode};

const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// The handle of a file that could be mapped for writing. All others have handle 0.
const MAPPABLE: FileHandle = FileHandle(1);
/// `.` and `..` take the first two directory offsets.
const DOT_ENTRIES: u64 = 2;

pub(super) struct Requests {
    connection: Arc<Connection>,
    /// What the kernel offered.
    capabilities: InitFlags,
}

impl Requests {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self { connection, capabilities: InitFlags::empty() }
    }

    /// If `request` panics its reply is dropped, which answers `EIO`, and the mount carries on.
    fn serve(&self, request: impl FnOnce(&View)) {
        let request = AssertUnwindSafe(|| request(&self.connection.view));
        self.connection.pacer.serve(|| _ = catch_unwind(request));
    }

    fn answer<R: Refuse, T>(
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

    fn confirm(&self, reply: ReplyEmpty, work: impl FnOnce(&View) -> Result<()>) {
        self.answer(reply, |reply, ()| reply.ok(), work);
    }

    fn send_entry(&self, reply: ReplyEntry, found: Found) {
        let (keep_stat, keep_name) = (lifetime(found.keep_stat), lifetime(found.keep_name));
        reply.entry_with_ttls(
            &keep_stat,
            &keep_name,
            &attributes(&found, self.connection.mounter),
            Generation(0),
        );
    }

    fn send_attr(&self, reply: ReplyAttr, found: Found) {
        reply.attr(&lifetime(found.keep_stat), &attributes(&found, self.connection.mounter));
    }

    fn make(&self, reply: ReplyEntry, dir: INodeNo, name: &OsStr, new: Result<Creation>) {
        self.answer(
            reply,
            |reply, found| self.send_entry(reply, found),
            |view| create(view, dir, Some(name), new?),
        );
    }

    fn make_and_open(
        &self,
        reply: ReplyCreate,
        dir: INodeNo,
        name: Option<&OsStr>,
        new: Creation,
        flags: i32,
    ) {
        let send = |reply: ReplyCreate, (found, handle)| {
            let attributes = attributes(&found, self.connection.mounter);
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
            Ok((found, self.handle_for(view.writable(found.ino)?, flags)))
        });
    }

    fn handle_for(&self, node: NodeId, flags: i32) -> FileHandle {
        if flags & libc::O_ACCMODE != libc::O_RDWR {
            return FileHandle(0);
        }
        *self.connection.mappable.lock().entry(node).or_default() += 1;
        MAPPABLE
    }
}

fn name(name: &OsStr) -> Result<Name> {
    Name::new(name.as_bytes())
}

fn creation(content: Content, mode: u32, umask: u32, owner: fuser::Owner) -> Creation {
    Creation {
        content,
        mode: mode as u16,
        umask: umask as u16,
        owner: Owner { uid: owner.uid, gid: owner.gid },
    }
}

fn create(view: &View, dir: INodeNo, new_name: Option<&OsStr>, new: Creation) -> Result<Found> {
    let dir = view.writable(Ino(dir.0))?;
    Ok(view.found_in_work(view.work().create(
        dir,
        new_name.map(name).transpose()?.as_ref(),
        new,
    )?))
}

/// A directory that is not one of the mount's, for replies in which only the number counts.
fn bare(ino: Ino) -> Found {
    let stat = Stat::from(&Entry::new(Content::Dir(DirRef::empty()), 0, Time::default()));
    Found { ino, stat, keep_name: true, keep_stat: true }
}

/// Lists `.`, `..` and the entries until `add` refuses one. A failure part-way is left for the
/// next request to meet, so that the entries before it are delivered.
fn list(
    view: &View,
    dir: Ino,
    offset: u64,
    add: &mut dyn FnMut(u64, &OsStr, &Found) -> bool,
) -> Result<()> {
    let mut is_empty = true;
    for (next, dots) in [(1, "."), (2, "..")].into_iter().filter(|(next, _)| *next > offset) {
        add(next, dots.as_ref(), &bare(if next == 1 { dir } else { view.parent(dir) }));
        is_empty = false;
    }
    let listed = view.list(dir, offset.saturating_sub(DOT_ENTRIES), &mut |next, name, found| {
        is_empty = false;
        add(next + DOT_ENTRIES, name.as_os_str(), found)
    });
    if is_empty { listed } else { Ok(()) }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.capabilities = config.capabilities();
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        // A read-only mount learns from the mtime that another mount has written to `work/`.
        wanted.set(InitFlags::FUSE_AUTO_INVAL_DATA, !self.connection.view.is_writable());
        // Each of these is only a gain in speed or function, so a refusal is no reason to stop.
        _ = config.add_capabilities(wanted & self.capabilities);
        _ = config.set_max_write(MAX_REQUEST_BYTES);
        _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, child: &OsStr, reply: ReplyEntry) {
        self.answer(
            reply,
            |reply, found| self.send_entry(reply, found),
            |view| {
                match view.lookup(Ino(dir.0), &name(child)?)? {
                    Lookup::Found(found) => Ok(found),
                    // Inode 0 is how to say `ENOENT` with a lifetime.
                    Lookup::Missing { keep: true } => Ok(bare(Ino(0))),
                    Lookup::Missing { keep: false } => Err(Errno::ENOENT.into()),
                }
            },
        );
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        _ = catch_unwind(AssertUnwindSafe(|| self.connection.view.forget(Ino(ino.0), count)));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        self.answer(
            reply,
            |reply, found| self.send_attr(reply, found),
            |view| view.stat(Ino(ino.0), handle.is_some()),
        );
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_setid: bool,
        reply: ReplyAttr,
    ) {
        self.answer(
            reply,
            |reply, found| self.send_attr(reply, found),
            |view| {
                let (ino, now) = (Ino(ino.0), Time::now());
                let node = view.writable(ino)?;
                let time =
                    |time| if let TimeOrNow::SpecificTime(time) = time { time.into() } else { now };
                let mut owner = None;
                if uid.or(gid).is_some() {
                    let old = view.work().stat(node)?.owner.unwrap_or(self.connection.mounter);
                    owner =
                        Some(Owner { uid: uid.unwrap_or(old.uid), gid: gid.unwrap_or(old.gid) });
                }
                let (mode, atime, mtime) =
                    (mode.map(|mode| mode as u16), atime.map(time), mtime.map(time));
                let stat = view
                    .work()
                    .set_attrs(node, &AttrChange { mode, owner, size, atime, mtime, drop_setid })?;
                Ok(Found { stat, ..bare(ino) })
            },
        );
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.answer(
            reply,
            |reply, target: bytes::Bytes| reply.data(&target),
            |view| view.read_link(Ino(ino.0)),
        );
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: fuser::Owner,
        reply: ReplyEntry,
    ) {
        let content = match mode & libc::S_IFMT {
            libc::S_IFREG => Ok(Content::File(FileRef::empty())),
            libc::S_IFIFO => Ok(Content::Fifo),
            libc::S_IFSOCK => Ok(Content::Socket),
            libc::S_IFCHR => Ok(Content::CharDevice(device(rdev))),
            libc::S_IFBLK => Ok(Content::BlockDevice(device(rdev))),
            _ => Err(Errno::EINVAL.into()),
        };
        self.make(reply, dir, name, content.map(|content| creation(content, mode, umask, owner)));
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: fuser::Owner,
        reply: ReplyEntry,
    ) {
        self.make(
            reply,
            dir,
            name,
            Ok(creation(Content::Dir(DirRef::empty()), mode, umask, owner)),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: fuser::Owner,
        reply: ReplyEntry,
    ) {
        let content = Content::symlink(target.as_os_str().as_bytes())
            .ok_or_else(|| Errno::ENAMETOOLONG.into());
        self.make(reply, dir, name, content.map(|content| creation(content, 0o777, 0, owner)));
    }

    fn create(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: fuser::Owner,
        reply: ReplyCreate,
    ) {
        let new = creation(Content::File(FileRef::empty()), mode, umask, owner);
        self.make_and_open(reply, dir, Some(name), new, flags);
    }

    fn tmpfile(
        &self,
        _: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: fuser::Owner,
        reply: ReplyCreate,
    ) {
        let new = creation(Content::File(FileRef::empty()), mode, umask, owner);
        self.make_and_open(reply, dir, None, new, flags);
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, new_name: &OsStr, reply: ReplyEntry) {
        self.answer(
            reply,
            |reply, found| self.send_entry(reply, found),
            |view| {
                let (node, dir) = (view.writable(Ino(ino.0))?, view.writable(Ino(dir.0))?);
                Ok(view.found_in_work(view.work().link(node, dir, &name(new_name)?)?))
            },
        );
    }

    fn unlink(&self, _: &Request, dir: INodeNo, child: &OsStr, reply: ReplyEmpty) {
        self.confirm(reply, |view| {
            view.work().remove(view.writable(Ino(dir.0))?, &name(child)?, false)
        });
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, child: &OsStr, reply: ReplyEmpty) {
        self.confirm(reply, |view| {
            view.work().remove(view.writable_at(Ino(dir.0), child.as_bytes())?, &name(child)?, true)
        });
    }

    fn rename(
        &self,
        _: &Request,
        dir: INodeNo,
        old: &OsStr,
        new_dir: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<fuser::Owner>,
        reply: ReplyEmpty,
    ) {
        self.confirm(reply, |view| {
            let from = view.writable_at(Ino(dir.0), old.as_bytes())?;
            let to = view.writable_at(Ino(new_dir.0), new.as_bytes())?;
            let mode = match flags.bits() {
                0 => RenameMode::Replace,
                libc::RENAME_NOREPLACE => RenameMode::NoReplace,
                libc::RENAME_EXCHANGE => RenameMode::Exchange,
                _ => return Err(Errno::EINVAL.into()),
            };
            view.work().rename((from, &name(old)?), (to, &name(new)?), mode)
        });
    }

    /// A writable mount has to see each open, or a stored file could be mapped for writing.
    fn open(
        &self,
        _: &Request,
        ino: INodeNo,
        OpenFlags(flags): OpenFlags,
        drop_setid: bool,
        reply: ReplyOpen,
    ) {
        self.answer(
            reply,
            |reply, handle| reply.opened(handle, FopenFlags::FOPEN_KEEP_CACHE),
            |view| {
                if !view.is_writable()
                    && self.capabilities.contains(InitFlags::FUSE_NO_OPEN_SUPPORT)
                {
                    return Err(Errno::ENOSYS.into());
                }
                if flags & (libc::O_ACCMODE | libc::O_TRUNC) == libc::O_RDONLY {
                    return view.open(Ino(ino.0)).map(|()| FileHandle(0));
                }
                let node = view.writable(Ino(ino.0))?;
                if flags & libc::O_TRUNC != 0 {
                    view.work().set_attrs(
                        node,
                        &AttrChange { size: Some(0), drop_setid, ..AttrChange::default() },
                    )?;
                }
                Ok(self.handle_for(node, flags))
            },
        );
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.confirm(reply, |view| {
            if handle == MAPPABLE {
                let (node, mut mappable) =
                    (view.writable(Ino(ino.0))?, self.connection.mappable.lock());
                match mappable.get_mut(&node) {
                    Some(count @ 2..) => *count -= 1,
                    _ => _ = mappable.remove(&node),
                }
            }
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
        let send = |reply: ReplyData, bytes: bytes::Bytes| reply.data(&bytes);
        self.answer(reply, send, |view| view.read(Ino(ino.0), offset, size as usize));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.answer(
            reply,
            |reply, ()| reply.written(data.len() as u32),
            |view| {
                let drop_setid = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
                view.work().write(view.writable(Ino(ino.0))?, offset, data, drop_setid)
            },
        );
    }

    /// Each write is logged before it returns, so closing has nothing to add.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(fuser::Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.confirm(reply, |view| view.work().sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.confirm(reply, |view| view.work().sync());
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.confirm(reply, |view| view.work().sync());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.capabilities.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
            return reply.error(fuser::Errno::ENOSYS);
        }
        reply.opened(FileHandle(0), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        self.serve(|view| {
            let mut held = Vec::new();
            let listed = list(view, Ino(dir.0), offset, &mut |next, name, found| {
                let fits = !reply.add(INodeNo(found.ino.0), next, file_type(found.stat.kind), name);
                held.extend((fits && next > DOT_ENTRIES).then_some(found.ino));
                fits
            });
            // Without attributes the kernel takes no references.
            held.into_iter().for_each(|ino| view.forget(ino, 1));
            match listed {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(&error)),
            }
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.serve(|view| {
            let listed = list(view, Ino(dir.0), offset, &mut |next, name, found| {
                let (keep, attributes) = (
                    found.keep_name && found.keep_stat,
                    attributes(found, self.connection.mounter),
                );
                !reply.add(attributes.ino, next, name, &lifetime(keep), &attributes, Generation(0))
            });
            match listed {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(&error)),
            }
        });
    }

    /// The disk under the repository, less the reserve that writes may not use.
    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let send = |reply: ReplyStatfs, disk: nix::sys::statvfs::Statvfs| {
            let block = disk.fragment_size().max(1);
            let available = disk.blocks_available().saturating_sub(Store::RESERVE / block);
            // Files need no inodes there, only room.
            let (files, free_files) = (disk.blocks(), available);
            reply.statfs(
                disk.blocks(),
                disk.blocks_free(),
                available,
                files,
                free_files,
                block as u32,
                Name::MAX as u32,
                block as u32,
            );
        };
        self.answer(reply, send, |view| view.repo().store.dir().disk());
    }

    fn setxattr(
        &self,
        _: &Request,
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
        self.confirm(reply, |view| {
            view.work().set_xattr(view.writable(Ino(ino.0))?, name.as_bytes(), value, mode)
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        self.answer(
            reply,
            |reply, value: Vec<u8>| send_xattr(reply, size, &value),
            |view| {
                Ok(view.xattrs(Ino(ino.0))?.get(name.as_bytes()).ok_or(Errno::ENODATA)?.to_vec())
            },
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.answer(
            reply,
            |reply, names: Vec<u8>| send_xattr(reply, size, &names),
            |view| {
                let xattrs = view.xattrs(Ino(ino.0))?;
                let is_visible =
                    |name: &&[u8]| request.uid() == Some(0) || !name.starts_with(b"trusted.");
                let names = xattrs.iter().map(|(name, _)| name).filter(is_visible);
                Ok(names.flat_map(|name| name.iter().copied().chain([0])).collect())
            },
        );
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.confirm(reply, |view| {
            view.work().remove_xattr(view.writable(Ino(ino.0))?, name.as_bytes())
        });
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.confirm(reply, |view| {
            let (node, range) = (view.writable(Ino(ino.0))?, offset..offset.saturating_add(len));
            let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
            match mode & !libc::FALLOC_FL_KEEP_SIZE {
                0 => {
                    view.repo().store.dir().require_room(len.saturating_add(Store::RESERVE))?;
                    view.work().extend(node, if keep_size { 0 } else { range.end })
                }
                libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
                    view.work().zero(node, range, keep_size)
                }
                _ => Err(Errno::EOPNOTSUPP.into()),
            }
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
        self.answer(
            reply,
            |reply, found| reply.offset(found as i64),
            |view| {
                view.seek(
                    Ino(ino.0),
                    offset.try_into().map_err(|_| Errno::ENXIO)?,
                    whence == libc::SEEK_HOLE,
                )
            },
        );
    }

    fn copy_file_range(
        &self,
        _: &Request,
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
        self.answer(
            reply,
            |reply, copied| reply.written(copied as u32),
            |view| {
                let range = from_offset..from_offset.saturating_add(len.min(1 << 31));
                view.work().copy(
                    view.copy_source(Ino(from.0))?,
                    range,
                    view.writable(Ino(to.0))?,
                    offset,
                )
            },
        );
    }
}
