//! The blob files, which hold the groups.
//!
//! A file is appended to by one process, and after that only ever shortened or deleted. Its records
//! say what they are, so the index can be rebuilt from the files alone. A group of commits or
//! pages lies in two files: one in `db/`, and one in `mirror/`.

pub(super) mod appender;
pub(super) mod file;
pub(super) mod record;
pub(super) mod scan;
