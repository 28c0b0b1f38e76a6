//! What `verify --remote` has found.

use serde_json::{Value, json};

use super::console::Console;
use super::findings::print_in_red;
use super::text::{counted, printable};
use crate::error::Result;
use crate::remote::{Flaw, RemoteFindings};

pub(in crate::cli) fn print_remote_findings(
    console: &Console,
    mended: &[Flaw],
    found: &RemoteFindings,
) -> Result<()> {
    if console.is_json() {
        return console.line(to_json(mended, found));
    }
    for Flaw { path, kind } in mended {
        console.line(format_args!("mended: {} was {kind}", printable(path.as_bytes())))?;
    }
    for Flaw { path, kind } in &found.flaws {
        print_in_red(console, &format!("{kind}: {path}"))?;
    }
    for (id, time) in &found.incomplete {
        let date = time.map(|time| format!(" of {}", time.timestamp())).unwrap_or_default();
        print_in_red(console, &format!("incomplete: revision {id}{date}"))?;
    }
    for sentence in &found.others {
        print_in_red(console, sentence)?;
    }
    let verdict = match found.count() {
        0 => "no damage".to_owned(),
        count => counted(count as u64, "problem"),
    };
    console.line(format_args!(
        "Checked {}, and read {} of {} in full: {verdict}",
        counted(found.revisions as u64, "revision"),
        found.pack_files_read,
        counted(found.pack_files as u64, "pack file"),
    ))
}

fn to_json(mended: &[Flaw], found: &RemoteFindings) -> Value {
    let files = |flaws: &[Flaw]| -> Value {
        flaws
            .iter()
            .map(|flaw| json!({ "path": flaw.path, "flaw": flaw.kind.to_string() }))
            .collect()
    };
    json!({
        "revisions": found.revisions,
        "pack_files": found.pack_files,
        "pack_files_read": found.pack_files_read,
        "problems": found.count(),
        "files": files(&found.flaws),
        "incomplete": found.incomplete.iter().map(|(id, _)| id.to_string()).collect::<Value>(),
        "others": found.others,
        "mended": files(mended),
    })
}
