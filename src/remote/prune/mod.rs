//! Removing from a remote what has been forgotten, beside syncs and other prunes, with no lock.
//!
//! Nothing is deleted until all that is wanted of it lies elsewhere, its going has been announced,
//! and a look at the remote after that has found nothing new. A sync looks the other way round; see
//! `sync/publish.rs`. Where that is not enough, the other device is waited for.
//!
//! | File | Job |
//! |---|---|
//! | `wanted` | The commits that stay, and for whom |
//! | `marks` | Which copy of each object stays |
//! | `plan` | The packs that go |
//! | `others` | The look, and whom to wait for |
//! | `run` | The steps |
//! | `indexes` | Replacing index files |

mod indexes;
mod marks;
mod others;
mod plan;
pub(super) mod run;
mod wanted;
