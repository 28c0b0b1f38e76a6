//! What can go wrong with one file of a snapshot or a checkout.

use std::io;

use rustix::io::Errno;

use crate::error::Error;
use crate::object::TreePath;

/// One path that was not copied in full. The work went on without it.
pub(crate) struct Problem {
    pub path: TreePath,
    pub error: Error,
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        io::Error::from(errno).into()
    }
}
