//! Running a step that may have to commit the user's pending edits first.

use super::Context;
use crate::error::Result;
use crate::history::RevNo;
use crate::work::Rescue;

impl Context<'_> {
    /// Returns the step's result and the revisions that it saved edits in. The user hears of those
    /// even if the step then fails. `occasion` completes their message, "Snapshot before …".
    pub fn rescuing<T>(
        &self,
        occasion: &str,
        step: impl FnOnce(&mut Rescue) -> Result<T>,
    ) -> Result<(T, Vec<RevNo>)> {
        let mut rescue = Rescue::new(self.note(format!("Snapshot before {occasion}")), self);
        let outcome = step(&mut rescue);
        for number in &rescue.saved {
            self.tell(format_args!("Saved the pending edits as revision {number}"))?;
        }
        Ok((outcome?, rescue.saved))
    }
}
