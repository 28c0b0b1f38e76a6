//! How the store computes ids.

use crate::object::{Id, Object, ObjectKind, ids_of};

#[derive(Clone, Copy)]
pub(crate) enum Hash {
    Sha1,
    /// Lets a test bring about a collision.
    #[cfg(test)]
    StandIn(fn(ObjectKind, &[u8]) -> Id),
}

impl Hash {
    pub fn of(self, kind: ObjectKind, payload: &[u8]) -> Id {
        match self {
            Self::Sha1 => kind.id_of(payload),
            #[cfg(test)]
            Self::StandIn(hash) => hash(kind, payload),
        }
    }

    pub fn of_each(self, objects: &[Object]) -> Vec<Id> {
        match self {
            Self::Sha1 => ids_of(objects),
            #[cfg(test)]
            Self::StandIn(hash) => {
                objects.iter().map(|object| hash(object.kind, &object.payload)).collect()
            }
        }
    }
}
