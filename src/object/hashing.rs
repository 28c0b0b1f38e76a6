//! The ids of many objects at once, by the fastest way that the processor has.

use super::id::Id;
#[cfg(target_arch = "x86_64")]
use super::lanes::{Avx512, ids_in_lanes};
use super::source::Object;

/// What [`ObjectKind::id_of`](super::ObjectKind::id_of) gives for each object.
pub(crate) fn ids_of(objects: &[Object]) -> Vec<Id> {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx512) = Avx512::detect() {
        return ids_in_lanes(avx512, objects);
    }
    objects.iter().map(|object| object.kind.id_of(&object.payload)).collect()
}
