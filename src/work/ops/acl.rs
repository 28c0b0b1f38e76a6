//! Keeping POSIX ACLs and mode bits in step. The kernel enforces ACLs but leaves this to us.

use nix::errno::Errno;

use crate::error::Result;
use crate::object::{Attrs, Kind};

/// The xattr that holds a node's own ACL.
pub(crate) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
/// The xattr that holds the ACL which a directory passes on to new nodes.
pub(crate) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

/// What an ACL starts with. Its entries follow.
const VERSION: [u8; 4] = 2u32.to_le_bytes();

/// Little-endian: a tag of 2 bytes, permissions of 2, and an id of 4.
type AclEntry = [u8; 8];
const TAG_BYTE: usize = 0;
const PERMISSIONS_BYTE: usize = 2;

const TAG_OWNER: u8 = 0x01;
const TAG_OWNING_GROUP: u8 = 0x04;
const TAG_MASK: u8 = 0x10;
const TAG_OTHERS: u8 = 0x20;

/// An ACL with just the owner, the owning group and the others says no more than a mode does.
const MINIMAL_ENTRIES: usize = 3;

struct Acl {
    entries: Vec<AclEntry>,
    /// The index of the entry that the mode's owner bits stand for.
    owner: usize,
    /// The same for its group bits: the mask if there is one, and the owning group otherwise.
    group: usize,
    others: usize,
}

impl Acl {
    fn parse(value: &[u8]) -> Result<Self> {
        let body = value.strip_prefix(&VERSION).ok_or(Errno::EINVAL)?;
        let (entries, rest): (&[AclEntry], _) = body.as_chunks();
        if !rest.is_empty() {
            return Err(Errno::EINVAL.into());
        }
        let find = |tag| entries.iter().position(|entry| entry[TAG_BYTE] == tag);
        Ok(Self {
            owner: find(TAG_OWNER).ok_or(Errno::EINVAL)?,
            group: find(TAG_MASK).or_else(|| find(TAG_OWNING_GROUP)).ok_or(Errno::EINVAL)?,
            others: find(TAG_OTHERS).ok_or(Errno::EINVAL)?,
            entries: entries.to_vec(),
        })
    }

    /// The nine permission bits of the mode that goes with this ACL.
    fn permissions(&self) -> u16 {
        let bits = |index: usize| u16::from(self.entries[index][PERMISSIONS_BYTE] & 0o7);
        (bits(self.owner) << 6) | (bits(self.group) << 3) | bits(self.others)
    }

    /// Makes this the access ACL, and puts `permissions` in both it and the mode.
    fn install(mut self, attrs: &mut Attrs, permissions: u16) -> Result<()> {
        self.entries[self.owner][PERMISSIONS_BYTE] = ((permissions >> 6) & 0o7) as u8;
        self.entries[self.group][PERMISSIONS_BYTE] = ((permissions >> 3) & 0o7) as u8;
        self.entries[self.others][PERMISSIONS_BYTE] = (permissions & 0o7) as u8;
        attrs.mode = (attrs.mode & !0o777) | (permissions & 0o777);
        if self.entries.len() == MINIMAL_ENTRIES {
            attrs.xattrs.remove(ACCESS_ACL);
            return Ok(());
        }
        put_xattr(attrs, ACCESS_ACL, &[&VERSION, self.entries.as_flattened()].concat())
    }
}

/// Sets an xattr. An access ACL also sets the mode.
pub(super) fn set_xattr(attrs: &mut Attrs, name: &[u8], value: &[u8]) -> Result<()> {
    if name != ACCESS_ACL {
        return put_xattr(attrs, name, value);
    }
    let acl = Acl::parse(value)?;
    let permissions = acl.permissions();
    acl.install(attrs, permissions)
}

/// Sets the mode, and any access ACL with it.
pub(super) fn set_mode(attrs: &mut Attrs, mode: u16) -> Result<()> {
    attrs.mode = mode;
    let Some(value) = attrs.xattrs.get(ACCESS_ACL) else { return Ok(()) };
    Acl::parse(value)?.install(attrs, mode)
}

/// Gives a new node its directory's default ACL, which takes the place of the umask.
pub(super) fn inherit(attrs: &mut Attrs, default: &[u8], kind: Kind) -> Result<()> {
    if kind == Kind::Dir {
        put_xattr(attrs, DEFAULT_ACL, default)?;
    }
    let acl = Acl::parse(default)?;
    let permissions = acl.permissions() & attrs.mode;
    acl.install(attrs, permissions)
}

/// Fails with `ENOSPC` if the node's xattrs would be too large.
fn put_xattr(attrs: &mut Attrs, name: &[u8], value: &[u8]) -> Result<()> {
    if attrs.xattrs.set(name, value) { Ok(()) } else { Err(Errno::ENOSPC.into()) }
}
