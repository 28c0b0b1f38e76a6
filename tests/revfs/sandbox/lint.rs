//! Refuses the forms of shell in which bash would not report a failure, even to a trap.
//!
//! This knows enough of the syntax to tell commands from quoted text, and no more. It does not look
//! into files that a script runs or sources.

/// Why a script is refused, and what to write instead.
pub type Refusal = &'static str;

/// Words that may stand before the name of a command.
const OPENERS: [&str; 5] = ["{", "then", "else", "do", "time"];
const CONDITIONS: [&str; 4] = ["if", "elif", "while", "until"];
const CLOSERS: [&str; 4] = ["}", "done", "fi", "esac"];
const SHELLS: [&str; 4] = ["sh", "bash", "dash", "su"];

/// The words of a simple command, with their quotes.
type Words<'a> = Vec<&'a str>;

pub fn check(script: &str) -> Result<(), Refusal> {
    Scanner { rest: script }.list()?;
    Ok(())
}

/// Splits a script before its last command or pipeline.
pub fn split_last(script: &str) -> Result<(&str, &str), Refusal> {
    let last = Scanner { rest: script }.list()?;
    if last.split_whitespace().next().is_none_or(|word| CLOSERS.contains(&word)) {
        return Err("the script must end with the one command that may fail");
    }
    Ok((&script[..script.len() - last.len()], last))
}

struct Scanner<'a> {
    rest: &'a str,
}

impl<'a> Scanner<'a> {
    fn eat(&mut self, prefix: &str) -> bool {
        let Some(rest) = self.rest.strip_prefix(prefix) else { return false };
        self.rest = rest;
        true
    }

    fn next_char(&mut self) -> Result<char, Refusal> {
        let mut chars = self.rest.chars();
        let next = chars.next().ok_or("a quote is not closed")?;
        self.rest = chars.as_str();
        Ok(next)
    }

    /// Checks commands up to a closing parenthesis or the end. Returns the script from the start
    /// of their last pipeline on.
    fn list(&mut self) -> Result<&'a str, Refusal> {
        let mut commands = Vec::new();
        let mut words = Words::new();
        let mut last_pipeline = self.rest;
        let mut is_between_pipelines = true;
        loop {
            self.rest = self.rest.trim_start_matches([' ', '\t']);
            if self.rest.is_empty() || self.eat(")") {
                break;
            }
            if self.eat("#") {
                self.rest = self.rest.trim_start_matches(|next| next != '\n');
                continue;
            }
            if self.eat("\\\n") {
                continue;
            }
            if self.eat(";") || self.eat("\n") {
                commands.push(std::mem::take(&mut words));
                is_between_pipelines = true;
                continue;
            }
            if is_between_pipelines {
                last_pipeline = self.rest;
                is_between_pipelines = false;
            }
            if self.eat("&&") {
                return Err("`a && b` hides a failure of a; write `a; b`");
            } else if self.eat("||") {
                return Err("`a || b` hides a failure of a; use `exits`");
            } else if self.eat("&>") {
                words.push("&>");
            } else if self.eat("&") {
                return Err("`&` hides the status of a job; use `background` and `finish`");
            } else if self.eat("|") {
                commands.push(std::mem::take(&mut words));
            } else if self.eat("(") {
                commands.push(std::mem::take(&mut words));
                self.list()?;
            } else {
                words.push(self.word()?);
            }
        }
        commands.push(words);
        commands.retain(|words| !words.is_empty());
        for (index, words) in commands.iter().enumerate() {
            check_command(words, commands.get(index + 1))?;
        }
        Ok(last_pipeline)
    }

    /// Reads one word, and checks the commands of the substitutions in it.
    fn word(&mut self) -> Result<&'a str, Refusal> {
        let start = self.rest;
        while !self.rest.is_empty() && !self.rest.starts_with(|next| " \t\n;|&()".contains(next)) {
            if self.eat("<<<") || self.eat(">&") || self.eat("<&") {
                continue;
            }
            if self.eat("<<") {
                return Err("a here-document cannot be checked; write the file from Rust");
            } else if self.eat("<(") || self.eat(">(") {
                self.list()?;
            } else if self.eat("'") {
                while self.next_char()? != '\'' {}
            } else if self.eat("$'") {
                while !self.eat("'") {
                    self.eat("\\");
                    self.next_char()?;
                }
            } else if self.eat("\"") {
                while !self.eat("\"") {
                    self.character_or_substitution()?;
                }
            } else {
                self.character_or_substitution()?;
            }
        }
        Ok(&start[..start.len() - self.rest.len()])
    }

    fn character_or_substitution(&mut self) -> Result<(), Refusal> {
        if self.eat("`") || self.eat("$(<") {
            return Err("write a substitution as `$(command)`");
        }
        if self.eat("$(") {
            self.list()?;
        } else {
            self.eat("\\");
            self.next_char()?;
        }
        Ok(())
    }
}

fn check_command(words: &[&str], next: Option<&Words>) -> Result<(), Refusal> {
    if words.iter().filter_map(|word| word.rsplit('/').next()).any(|name| SHELLS.contains(&name)) {
        return Err("another shell has none of these checks; use `Sandbox::through`");
    }
    if words.iter().filter(|word| word.starts_with("<(")).count() > 1 {
        return Err("two outputs are also equal when both are empty; use `same`");
    }
    let is_name = |word: &&str| !OPENERS.contains(word) && !word.contains('=');
    let Some(start) = words.iter().position(is_name) else { return Ok(()) };
    let arguments = &words[start + 1..];
    match words[start] {
        "!" => Err("`! a` never stops a script; use `exits`"),
        "wait" | "disown" | "coproc" => Err("jobs are for `background` and `finish`"),
        "set" | "trap" | "eval" | "exit" => Err("set, trap, eval and exit get around the checks"),
        "test" | "[" | "[[" => check_test(arguments),
        name if CONDITIONS.contains(&name) => check_condition(arguments, next),
        _ => Ok(()),
    }
}

/// With its operands empty, `test = `, `test -d` and `test '' = ''` are all true.
fn check_test(arguments: &[&str]) -> Result<(), Refusal> {
    let has_substitution = |word: &&str| word.replace("$((", "").contains("$(");
    let compares_variables = |words: &[&str]| {
        words[0].contains('$') && ["=", "=="].contains(&words[1]) && words[2].contains('$')
    };
    if arguments.iter().any(has_substitution) || arguments.windows(3).any(compares_variables) {
        return Err("`test` can pass on empty operands; use `same`, or a transcript");
    }
    Ok(())
}

/// Bash takes any failure in a condition for its answer, so a condition may only ask.
fn check_condition(condition: &[&str], next: Option<&Words>) -> Result<(), Refusal> {
    let is_alone = next.is_some_and(|words| ["then", "do"].contains(&words[0]));
    match condition {
        ["test" | "read", arguments @ ..] if is_alone => check_test(arguments),
        _ => Err("a condition must be one `test` or `read`; use `exits` or `eventually`"),
    }
}
