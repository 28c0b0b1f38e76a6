//! Runs the commands of `docs/recipes.md`, and compares what they print with what the page shows.

use crate::sandbox::Sandbox;

const PAGE: &str = include_str!("../../docs/recipes.md");

/// The page shows no statuses. These commands end with the one given here, and all others with 0.
const STATUSES: [(&str, i32); 2] =
    [("diff history/plan.txt/*_r{1,2}.txt", 1), ("revfs merge cakes", 5)];

#[test]
fn the_page_is_a_true_transcript() {
    let blocks = PAGE.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    // The sandbox stops at any failure, so `;` does there what `&&` does for a reader.
    let mut transcript = blocks.collect::<String>().replace(" && ", "; ");
    assert!(transcript.lines().count() > 50, "the page's examples were not found");
    for (command, status) in STATUSES {
        transcript =
            transcript.replace(&format!("$ {command}\n"), &format!("$ exits {status} {command}\n"));
    }
    Sandbox::new().with("unset REVFS_REPO; exec 2>&1").transcript(&transcript);
}
