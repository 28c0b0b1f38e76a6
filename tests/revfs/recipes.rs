//! Runs the commands of `docs/recipes.md`, and compares what they print with what the page shows.

use crate::sandbox::Sandbox;

const PAGE: &str = include_str!("../../docs/recipes.md");

#[test]
fn the_page_is_a_true_transcript() {
    let blocks = PAGE.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let transcript: Vec<&str> = blocks.flat_map(str::lines).collect();
    // A command may end with a status other than 0, as `diff` does. An error shows in the output.
    let mut script = String::from("unset REVFS_REPO; trap - ERR; set +e; exec 2>&1\n");
    for line in &transcript {
        if let Some(command) = line.strip_prefix("$ ") {
            script += &format!("cat <<'END'\n{line}\nEND\n{command}\n");
        }
    }
    let printed = Sandbox::new().sh(&script);
    assert!(transcript.len() > 50, "the page's examples were not found");
    for (shown, line) in transcript.iter().zip(printed.lines()) {
        let agrees =
            shown.strip_suffix('…').map_or(line == *shown, |start| line.starts_with(start));
        assert!(agrees, "the page shows {shown:?} for {line:?} in:\n{printed}");
    }
    assert_eq!(printed.lines().count(), transcript.len(), "{printed}");
}
