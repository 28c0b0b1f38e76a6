//! What a remote holds at one moment, and what is wrong with it. Nothing here writes to it.
//!
//! Files reach a shared folder in any order, or cut short. So what is incomplete is described, and
//! each command decides whether it can do without.
//!
//! | File | Job |
//! |---|---|
//! | `overview` | The listing, and what each device says |
//! | `records` | Bringing the local catalog up to that listing |
//! | `whole` | The two together: the standing of each pack, and the flaws |

pub(super) mod overview;
mod records;
pub(super) mod whole;
