use std::ffi::OsString;
use std::io::BufRead;

use serde_json::json;

use crate::cli::args::place::Place;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::entries::kind_name;
use crate::cli::output::text::printable;
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, Result};
use crate::object::{Content, FileRef, quote};
use crate::publish::{set_bytes, with_path};

/// A JSON object is made in memory.
const MAX_JSON_BYTES: u64 = 64 << 20;

/// Print files of a revision, with no mount
#[derive(clap::Args)]
pub(in crate::cli) struct Cat {
    /// Such as latest:etc/fstab
    #[arg(value_name = "REV:PATH", required = true)]
    files: Vec<OsString>,
}

impl CliCommand for Cat {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        print_files(cx, &self.files)
    }
}

/// Each place is a `REV:PATH`.
pub(super) fn print_files(cx: &CommandContext, places: &[OsString]) -> Result<Exit> {
    // All are found first, so that a mistake in one prints nothing.
    let mut files = Vec::new();
    for typed in places {
        let place = Place::find(cx, typed)?;
        files.push((regular_file(&place)?, place.path));
    }
    for (file, path) in files {
        if cx.console.is_json() {
            if file.size > MAX_JSON_BYTES {
                return Err(
                    Error::failed(format!("{path} is over 64 MiB")).with_hint("leave out --json")
                );
            }
            let mut value = with_path(json!({ "size": file.size }), &path);
            set_bytes(&mut value, "content", &file.read(cx.store(), 0, file.size as usize)?);
            cx.console.line(value)?;
        } else {
            print(cx, file).map_err(|error| error.during(&path))?;
        }
    }
    Ok(Exit::Done)
}

fn regular_file(Place { path, entry }: &Place) -> Result<FileRef> {
    let error = Error::failed(format!("{path} is a {}", kind_name(&entry.content)));
    match &entry.content {
        Content::File(file) => Ok(*file),
        Content::Dir(_) => Err(error.with_hint("`revfs ls` lists it")),
        Content::Symlink(target) => Err(error.with_hint(format!("it leads to {}", quote(target)))),
        _ => Err(error),
    }
}

/// Exactly, unless it could command a terminal.
fn print(cx: &CommandContext, file: FileRef) -> Result<()> {
    let mut reader = file.reader(cx.store());
    loop {
        let bytes = reader.fill_buf()?;
        if bytes.is_empty() {
            return Ok(());
        }
        match cx.console.is_terminal() {
            true => cx.console.write(printable(bytes).as_bytes())?,
            false => cx.console.write(bytes)?,
        }
        let count = bytes.len();
        reader.consume(count);
    }
}
