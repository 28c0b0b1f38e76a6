//! Running a step that may have to commit the user's pending edits first.

use super::context::CommandContext;
use crate::error::Result;
use crate::history::RevNo;
use crate::work::Rescue;

/// The result of a step, and the revisions in which it saved pending edits.
pub(super) struct Rescued<T> {
    pub value: T,
    pub saved: Vec<RevNo>,
}

/// The user hears of the saved edits even if the step then fails. `occasion` completes the message
/// of their revisions, "Snapshot before …".
pub(super) fn with_rescue<T>(
    cx: &CommandContext,
    occasion: &str,
    step: impl FnOnce(&mut Rescue) -> Result<T>,
) -> Result<Rescued<T>> {
    let mut rescue = Rescue::new(cx.note(format!("Snapshot before {occasion}")), cx.progress());
    let outcome = step(&mut rescue);
    for number in &rescue.saved {
        cx.console.tell(format_args!("Saved the pending edits as revision {number}"))?;
    }
    Ok(Rescued { value: outcome?, saved: rescue.saved })
}
