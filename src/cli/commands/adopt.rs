use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::cli::adoption::Adoption;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::daemon::{Call, Client, Exit};
use crate::error::{Context, Error, Result};
use crate::fuse::users_of;
use crate::git::tracked_paths;
use crate::publish::set_bytes;
use crate::repo;
use crate::text::shell_words;
use crate::work::CommitNote;

/// Turn an existing directory into a mount, with its content as revision 1
///
/// The copy is checked, and the original is kept as DIR.before-revfs. If it is interrupted, run it again.
#[derive(clap::Args)]
pub(in crate::cli) struct Adopt {
    /// The project
    dir: PathBuf,

    /// Where the new repository goes [default: DIR.revfs]
    #[arg(long, value_name = "REPO")]
    repo_dir: Option<PathBuf>,

    /// Keep what the project's .gitignore files match out of revisions [default: ask, on a terminal]
    #[arg(long)]
    gitignore: bool,

    /// Do not, and do not ask
    #[arg(long, conflicts_with = "gitignore")]
    no_gitignore: bool,

    #[arg(long, hide = true)]
    step: Option<Step>,
}

/// The parts that need the repository open.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Step {
    Copy,
    Check,
    Commit,
}

impl CliCommand for Adopt {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let action = || format!("cannot adopt {}", self.dir.display());
        let adoption = Adoption::new(&self.dir, self.repo_dir.as_deref())?;
        if !adoption.is_under_way() {
            adoption.begin(|| self.settings(launcher, &adoption)).context(action)?;
        } else if self.gitignore || self.no_gitignore {
            adoption.change_setting("gitignore", self.gitignore).context(action)?;
        }
        adoption.carry_out(launcher).context(action)?;
        report(launcher, &adoption)?;
        Ok(Exit::Done)
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let step = self.step.ok_or_else(|| Error::usage("no step was passed"))?;
        let is_check = step == Step::Check;
        if repo::load_directory(cx.repo(), &self.dir, is_check, &cx.user, cx.progress())?
            && is_check
        {
            return Err(Error::failed("it no longer is as it was copied")
                .with_hint("nothing has been moved; stop what writes to it, and run this again"));
        }
        if step == Step::Commit {
            if self.dir.join(".git").exists() && cx.repo().config()?.gitignore {
                match tracked_paths(&self.dir, cx.user.env("PATH")) {
                    Ok(paths) => cx.work()?.track_also(paths),
                    Err(error) => cx.progress().warn(&format!(
                        "files that Git tracks although .gitignore matches them will be in no revision: {error}"
                    )),
                }
            }
            let note = CommitNote { is_deliberate: true, ..cx.note("Adopt") };
            repo::snapshot(&*cx.work()?, note, cx.progress())?;
        }
        Ok(Exit::Done)
    }
}

impl Adopt {
    fn settings(&self, launcher: &Launcher, adoption: &Adoption) -> Result<String> {
        let is_undecided =
            !self.gitignore && !self.no_gitignore && adoption.dir.join(".gitignore").is_file();
        let mut gitignore = self.gitignore;
        if is_undecided && io::stdin().is_terminal() && io::stderr().is_terminal() {
            let question =
                "Keep what .gitignore matches out of revisions? It stays in the directory. [Y/n]";
            launcher.terminal.perform(Call::Tell(question.to_owned()))?;
            let mut answer = String::new();
            io::stdin().read_line(&mut answer)?;
            gitignore = !answer.trim_start().starts_with(['n', 'N']);
        } else if is_undecided {
            launcher.terminal.perform(Call::Tell(format!(
                "What .gitignore matches goes into revisions too. To keep new such files out, set `gitignore = true` in {}/config.toml",
                adoption.repo.display()
            )))?;
        }
        Ok(format!("touch = true\ngitignore = {gitignore}\n"))
    }
}

fn report(launcher: &Launcher, adoption: &Adoption) -> Result<()> {
    let Adoption { dir, repo, aside } = adoption;
    let word = |path: &Path| shell_words([path.as_os_str().as_bytes()]);
    // Unlike `mountpoint`, this fails on a mount whose daemon has gone.
    let at_login =
        format!("stat -f {}/.revfs >/dev/null 2>&1 || {}", word(dir), adoption.mount_command());
    // This process is among them if it was started there, and then so is the user's shell.
    let own = format!("(pid {})", std::process::id());
    let users = Vec::from_iter(users_of(aside).into_iter().filter(|user| !user.ends_with(&own)));
    if !users.is_empty() {
        launcher.terminal.perform(Call::Tell(format!(
            "warning: these are still in the original: {}. In a shell, run `cd {}`; start the others again",
            users.join(", "),
            word(dir)
        )))?;
    }
    if aside.join(".git").is_dir() {
        let note = "Revisions hold .git too, so a whole restore also takes Git back. To avoid that, put /.git into .revfsignore";
        launcher.terminal.perform(Call::Tell(note.to_owned()))?;
    }
    let text = if launcher.is_json {
        let mut value = json!({ "at_login": at_login });
        for (name, path) in [("path", dir), ("repository", repo), ("original", aside)] {
            set_bytes(&mut value, name, path.as_os_str().as_bytes());
        }
        value.to_string()
    } else {
        format!(
            "{} is now a mount of {}\nThe original is at {}; delete it when you are content\n\
             To get the mount back at login, add this to ~/.profile:\n  {at_login}",
            word(dir),
            word(repo),
            word(aside)
        )
    };
    launcher.terminal.print(format!("{text}\n").as_bytes())
}
