//! Whose the files in a mount appear to be.

use crate::object::Owner;

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(crate) struct Ownership {
    /// Owns whatever has no owner of its own.
    pub mounter: Owner,
    /// Shown in place of every stored user or group. What is stored does not change.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
}

impl Ownership {
    pub(super) fn shown(self, stored: Option<Owner>) -> Owner {
        let Owner { uid, gid } = stored.unwrap_or(self.mounter);
        Owner { uid: self.uid.unwrap_or(uid), gid: self.gid.unwrap_or(gid) }
    }
}
