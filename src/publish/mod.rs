//! Projections of the stored objects for other programs. Each is made on demand.

mod json;

pub(crate) use json::{revision_json, set_bytes, with_path};
