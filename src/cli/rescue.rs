//! Running a step that changes `work/`, and may have to save the user's pending edits first.

use super::context::CommandContext;
use crate::error::Result;
use crate::history::RevNo;
use crate::work::Rescue;

#[derive(clap::Args)]
pub(super) struct TouchArgs {
    /// Give changed files the present time, so that make and editors notice [default: the setting]
    #[arg(long)]
    touch: bool,

    /// Leave them the mtimes that they have in the revision
    #[arg(long, conflicts_with = "touch")]
    no_touch: bool,
}

/// The result of a step, and the revisions in which it saved pending edits.
pub(super) struct Rescued<T> {
    pub value: T,
    pub saved: Vec<RevNo>,
}

impl TouchArgs {
    /// For a step that changes no file.
    pub const NEVER: Self = Self { touch: false, no_touch: true };
}

/// The user hears of the saved edits even if the step then fails. `occasion` completes the message
/// of their revisions, "Snapshot before …".
pub(super) fn with_rescue<T>(
    cx: &CommandContext,
    occasion: &str,
    touch: &TouchArgs,
    step: impl FnOnce(&mut Rescue) -> Result<T>,
) -> Result<Rescued<T>> {
    let mut rescue = Rescue::new(cx.note(format!("Snapshot before {occasion}")), cx.progress());
    // Making the note has warned of any mistake in the settings.
    rescue.touches =
        touch.touch || (!touch.no_touch && cx.repo().config().is_ok_and(|it| it.touch));
    let outcome = step(&mut rescue);
    for number in &rescue.saved {
        cx.console.tell(format_args!("Saved the pending edits as revision {number}"))?;
    }
    Ok(Rescued { value: outcome?, saved: rescue.saved })
}
