use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::text::{counted, printable};
use crate::daemon::{Exit, Hosting};
use crate::error::{Context, Error, Result};
use crate::object::quote;
use crate::publish::{self, ModuleName, lint_catalog, set_bytes};

/// Write the tags as a Warpforge release catalog, or check one
#[derive(clap::Args)]
pub(in crate::cli) struct Catalog {
    #[command(subcommand)]
    action: CatalogAction,
}

#[derive(clap::Subcommand)]
enum CatalogAction {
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

impl CliCommand for Catalog {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        match &self.action {
            CatalogAction::Export { .. } => {
                launcher.dispatch(launcher.find_repo()?, self.hosting())
            }
            CatalogAction::Lint { dir } => lint(launcher, dir),
        }
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        match &self.action {
            CatalogAction::Export { dir, module } => export(cx, dir, module.as_deref()),
            CatalogAction::Lint { .. } => {
                Err(Error::usage("`catalog lint` does not run in a repository"))
            }
        }
    }
}

fn export(cx: &CommandContext, dir: &Path, module: Option<&str>) -> Result<Exit> {
    let module = match module {
        Some(name) => ModuleName::new(name)?,
        None => ModuleName::of(cx.store().dir()),
    };
    let catalog = publish::Catalog::new(cx.history(), module)?;
    let root = cx.user.open_or_create_dir(dir)?;
    catalog
        .export(cx.history(), root, cx.progress())
        .context(|| format!("cannot write the catalog in {}", dir.display()))?;

    let module = catalog.module.to_string();
    let releases = catalog.tags().count() as u64;
    cx.console.report(&json!({ "module": module, "releases": releases }), || {
        format!("Wrote the module {module} with {}", counted(releases, "release"))
    })?;
    Ok(Exit::Done)
}

fn lint(launcher: &Launcher, dir: &Path) -> Result<Exit> {
    let findings = lint_catalog(dir)?;
    if findings.modules == 0 {
        return Err(Error::failed(format!("there is no module in {}", dir.display()))
            .with_hint("name the directory that holds MODULE/_module.json"));
    }
    let mut text = String::new();
    if launcher.is_json {
        let mut problems = Vec::new();
        for problem in &findings.problems {
            let mut value = json!({ "kind": problem.flaw, "message": problem.message });
            set_bytes(&mut value, "path", problem.path.as_os_str().as_bytes());
            problems.push(value);
        }
        let report = json!({
            "modules": findings.modules,
            "releases": findings.releases,
            "replays": findings.replays,
            "problems": problems,
        });
        text += &format!("{report}\n");
    } else {
        for problem in &findings.problems {
            let path = quote(problem.path.as_os_str().as_bytes());
            text += &format!("{path}: {}\n", printable(problem.message.as_bytes()));
        }
        let modules = counted(findings.modules, "module");
        let releases = counted(findings.releases, "release");
        let replays = counted(findings.replays, "replay");
        text += &format!("Checked {modules}, {releases} and {replays}\n");
    }
    let printed = launcher.terminal.print(text.as_bytes());
    // A reader that stops early must not turn problems into success.
    if !findings.problems.is_empty() {
        let problems = counted(findings.problems.len() as u64, "problem");
        return Err(Error::failed(format!("the catalog has {problems}")));
    }
    printed?;
    Ok(Exit::Done)
}
