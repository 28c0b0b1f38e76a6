//! Making our errors out of those of gix.

use crate::error::Error;

/// An error whose message lists all the causes of `error`, the outermost first.
pub(super) fn from_gix(error: gix::Error) -> Error {
    let causes = error.iter_errors().filter(|cause| !cause.is::<gix::Error>());
    let messages: Vec<String> = causes.map(ToString::to_string).collect();
    Error::failed(messages.join(": "))
}
