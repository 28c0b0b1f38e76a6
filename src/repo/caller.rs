//! Who asks for an operation.

use jiff::tz::TimeZone;

use crate::mount_table::MountDevice;
use crate::progress::Progress;

/// What gives the names in a request their meaning, and who hears how the work goes.
pub(crate) struct Caller<'a> {
    /// The mount through which the repository was named. Its branch is the caller's.
    pub mount: Option<MountDevice>,
    /// The zone of a time that is written with no offset.
    pub zone: TimeZone,
    pub progress: &'a dyn Progress,
}
