use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::Command;
use crate::cli::report::{counted, printable, set_bytes};
use crate::cli::{Context, Launcher};
use crate::daemon::{Exit, Hosting};
use crate::error::{Context as _, Error, Result};
use crate::object::quote;
use crate::publish::{self, ModuleName, lint_catalog};

/// Write the tags as a Warpforge release catalog, or check one
#[derive(clap::Args)]
pub(in crate::cli) struct Catalog {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write each tag as a release of one module, beside any other modules in DIR
    Export {
        /// The top of the catalog, which is created if it is missing
        dir: PathBuf,

        /// The module's name, such as example.org/notes [default: the repository's name]
        #[arg(long, value_name = "NAME")]
        module: Option<String>,
    },
    /// Check the CIDs and names in any catalog; this needs no repository
    Lint {
        /// The top of the catalog
        dir: PathBuf,
    },
}

impl Command for Catalog {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        match &self.action {
            Action::Export { .. } => launcher.dispatch(launcher.target()?, Hosting::Here),
            Action::Lint { dir } => lint(launcher, dir),
        }
    }

    fn run(&self, cx: &Context) -> Result<Exit> {
        let Action::Export { dir, module } = &self.action else {
            return Err(Error::usage("`catalog lint` does not run in a repository"));
        };
        let own_name = || Ok(ModuleName::of(cx.store().dir()));
        let module = module.as_deref().map_or_else(own_name, ModuleName::new)?;
        let (catalog, root) =
            (publish::Catalog::new(cx.history(), module)?, cx.open_dir(dir, true)?);
        let exported = catalog.export(
            cx.history(),
            format!("/proc/self/fd/{}", root.as_raw_fd()).as_ref(),
            cx,
        );
        exported.context(|| format!("cannot write the catalog in {}", dir.display()))?;
        let (module, releases) = (catalog.module.to_string(), catalog.tags().count() as u64);
        cx.report(&json!({ "module": module, "releases": releases }), || {
            format!("Wrote the module {module} with {}", counted(releases, "release"))
        })?;
        Ok(Exit::Done)
    }
}

fn lint(launcher: &Launcher, dir: &Path) -> Result<Exit> {
    let findings = lint_catalog(dir)?;
    if findings.modules == 0 {
        return Err(Error::failed(format!("there is no module in {}", dir.display()))
            .with_hint("name the directory that holds MODULE/_module.json"));
    }
    let (mut text, mut problems) = (String::new(), Vec::<Value>::new());
    for problem in &findings.problems {
        let path = problem.path.as_os_str().as_bytes();
        text += &format!("{}: {}\n", quote(path), printable(problem.message.as_bytes()));
        let mut value = json!({ "kind": problem.flaw, "message": problem.message });
        set_bytes(&mut value, "path", path);
        problems.push(value);
    }
    let (modules, releases, replays) = (findings.modules, findings.releases, findings.replays);
    if launcher.json {
        let report = json!({
            "modules": modules, "releases": releases, "replays": replays, "problems": problems,
        });
        text = format!("{report}\n");
    } else {
        let (modules, releases) = (counted(modules, "module"), counted(releases, "release"));
        text += &format!("Checked {modules}, {releases} and {}\n", counted(replays, "replay"));
    }
    let printed = launcher.terminal.print(text.as_bytes());
    match problems.len() as u64 {
        0 => printed.map(|()| Exit::Done),
        count => Err(Error::failed(format!("the catalog has {}", counted(count, "problem")))),
    }
}
