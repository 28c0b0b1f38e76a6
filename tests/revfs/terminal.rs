//! The pager and completion, in a real terminal.

use std::time::{Duration, Instant};

use regex::Regex;

use crate::sandbox::Sandbox;

const TIME_LIMIT: Duration = Duration::from_secs(30);

/// An interactive shell in tmux, whose prompt is `>`.
struct Screen(Sandbox);

impl Screen {
    fn new(sandbox: &Sandbox, shell: &str) -> Self {
        let sandbox = sandbox.clone().with("export LC_ALL=C.UTF-8 TZ=UTC; unset PAGER LESS; t() { tmux -S $HOME/tmux -f /dev/null \"$@\"; }");
        sandbox.sh(&format!(
            "t new-session -d -x 100 -y 20 \"PS1='> ' exec {shell}\" < /dev/null &> /dev/null"
        ));
        let screen = Self(sandbox);
        screen.ends_with(">");
        screen
    }

    /// `keys` are arguments of `tmux send-keys`.
    fn press(&self, keys: &str) {
        self.0.sh(&format!("t send-keys {keys}"));
    }

    fn enter(&self, line: &str) {
        self.press(&format!("-- '{line}' Enter"));
    }

    #[track_caller]
    fn shows(&self, pattern: &str) {
        let regex = Regex::new(&format!("(?m){pattern}")).unwrap();
        self.waits_for(pattern, |screen| regex.is_match(screen));
    }

    /// Waits until this is the last line that has anything.
    #[track_caller]
    fn ends_with(&self, line: &str) {
        self.waits_for(line, |screen| screen.trim_end().lines().next_back() == Some(line));
    }

    #[track_caller]
    fn waits_for(&self, what: &str, is_there: impl Fn(&str) -> bool) {
        let start = Instant::now();
        loop {
            let screen = self.0.sh("t capture-pane -p");
            if is_there(&screen) {
                return;
            }
            assert!(start.elapsed() < TIME_LIMIT, "no {what:?} on the screen:\n{screen}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        _ = self.0.run("t kill-server");
    }
}

fn with_history() -> Sandbox {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; mkdir docs; seq 100 > 'docs/my plan.txt'; touch deleted.txt; revfs snapshot -m First --time 2026-01-02T03:04Z --tag v1.0
        rm deleted.txt; touch new; revfs snapshot; revfs branch fix/typo");
    sandbox
}

#[test]
fn long_output_is_paged_and_the_shell_comes_back_whole() {
    let sandbox = with_history();
    let screen = Screen::new(&sandbox, "bash --norc");
    screen.enter("revfs log --oneline; echo status $?");
    screen.shows(r"^1 [0-9a-f]{10} 2026-01-02 03:04 First$");
    screen.shows(r"^2 .* \(-deleted.txt, \+new\)$");
    screen.shows("^status 0");

    screen.enter("clear; revfs show 1 -- docs missing; echo status $?");
    screen.ends_with(":");
    // The pager takes Ctrl-C for itself, and goes on.
    screen.press("C-c");
    screen.press("G");
    screen.shows(r"^\+100$");
    sandbox.sh("touch mnt/work/meanwhile; revfs snapshot");
    screen.press("q");
    screen.shows("status 0");

    screen.enter(
        "clear; PAGER=false REVFS_PAGER=\"sed s/^/paged/\" revfs ls; revfs --no-pager show 1",
    );
    screen.shows(r"^\+100$");
    screen.enter(
        "clear; PAGER=\"sed s/^/paged:/\" revfs ls 1; PAGER=missing revfs ls; echo status $?",
    );
    screen.shows("^paged:docs");
    screen.shows("cannot run the pager `missing`");
    screen.shows("^status 1");
}

fn assert_completes(shell: &str, setup: &str) {
    let sandbox = with_history();
    sandbox.sh("for shell in {ba,z,fi}sh; do revfs completions $shell > revfs.$shell; done");
    let screen = Screen::new(&sandbox.with("unset REVFS_REPO"), shell);
    screen.enter(&format!("{setup}; echo ready$HOME"));
    screen.shows("^ready/");
    for (keys, line) in [
        ("'revfs swi' Tab '-R mn' Tab ' fi' Tab", "revfs switch -R mnt fix/typo"),
        ("'revfs -R mnt diff --name-s' Tab 'v' Tab", "revfs -R mnt diff --name-status v1.0"),
        ("'revfs -R mnt log v1.0..l' Tab 'del' Tab", "revfs -R mnt log v1.0..latest deleted.txt"),
        ("'revfs -R mnt cat 1:do' Tab Tab", "revfs -R mnt cat 1:docs/my\\ plan.txt"),
        (
            "'revfs -R mnt mount --branch=f' Tab 'revfs.zs' Tab",
            "revfs -R mnt mount --branch=fix/typo revfs.zsh",
        ),
    ] {
        screen.press(&format!("C-u {keys} X"));
        // Some shells leave the slash after a directory.
        screen.shows(&format!("^> {} X$", regex::escape(line).replace("mnt", "mnt/?")));
    }
}

#[test]
fn bash_completes_names_paths_and_mounts() {
    assert_completes("bash --norc", ". revfs.bash");
}

#[test]
fn zsh_completes_names_paths_and_mounts() {
    assert_completes("zsh -f", "bindkey -e; autoload compinit; compinit -u -D; . ./revfs.zsh");
}

#[test]
fn fish_completes_names_paths_and_mounts() {
    assert_completes(
        "fish --no-config --init-command 'function fish_prompt; echo -n \\\"> \\\"; end'",
        "source revfs.fish",
    );
}
