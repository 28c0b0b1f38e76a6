//! Keeping POSIX ACLs and mode bits in step. The kernel enforces ACLs but leaves this to us.

use nix::errno::Errno;

use crate::error::Result;
use crate::object::Attrs;

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

/// Entries of 8 little-endian bytes: a tag of 2, permissions of 2, and an id of 4.
struct Acl {
    entries: Vec<[u8; 8]>,
    /// The entries that the owner, group and other bits of the mode stand for.
    classes: [usize; 3],
}

impl Acl {
    fn parse(value: &[u8]) -> Result<Self> {
        let Some((entries, [])) = value.strip_prefix(&VERSION).map(<[u8]>::as_chunks::<8>) else {
            return Err(Errno::EINVAL.into());
        };
        let find = |tag| entries.iter().position(|entry| entry[0] == tag).ok_or(Errno::EINVAL);
        let classes = [find(OWNER)?, find(MASK).or_else(|_| find(OWNING_GROUP))?, find(OTHERS)?];
        Ok(Self { entries: entries.to_vec(), classes })
    }

    fn permissions(&self) -> u16 {
        self.classes
            .iter()
            .fold(0, |bits, class| bits << 3 | u16::from(self.entries[*class][2] & 7))
    }

    /// Makes this, with the given permission bits, the access ACL. One that says no more than the
    /// mode does is not kept.
    fn install(mut self, attrs: &mut Attrs, permissions: u16) -> Result<()> {
        for (class, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.entries[class][2] = (permissions >> shift & 7) as u8;
        }
        attrs.mode = attrs.mode & !0o777 | permissions & 0o777;
        if self.entries.len() == self.classes.len() {
            attrs.xattrs.remove(ACCESS);
            return Ok(());
        }
        set(attrs, ACCESS, &[&VERSION, self.entries.as_flattened()].concat())
    }
}

/// Sets an xattr. An access ACL also sets the mode.
pub(super) fn set_xattr(attrs: &mut Attrs, name: &[u8], value: &[u8]) -> Result<()> {
    if name != ACCESS {
        return set(attrs, name, value);
    }
    let acl = Acl::parse(value)?;
    let permissions = acl.permissions();
    acl.install(attrs, permissions)
}

/// Sets the mode, and any access ACL with it.
pub(super) fn set_mode(attrs: &mut Attrs, mode: u16) -> Result<()> {
    attrs.mode = mode;
    let acl = attrs.xattrs.get(ACCESS).map(Acl::parse).transpose()?;
    acl.map_or(Ok(()), |acl| acl.install(attrs, mode))
}

/// Gives a new node its directory's default ACL, which takes the place of the umask.
pub(super) fn inherit(attrs: &mut Attrs, default: &[u8], is_dir: bool) -> Result<()> {
    if is_dir {
        set(attrs, DEFAULT, default)?;
    }
    let acl = Acl::parse(default)?;
    let permissions = acl.permissions() & attrs.mode;
    acl.install(attrs, permissions)
}

fn set(attrs: &mut Attrs, name: &[u8], value: &[u8]) -> Result<()> {
    if attrs.xattrs.set(name, value) { Ok(()) } else { Err(Errno::ENOSPC.into()) }
}
