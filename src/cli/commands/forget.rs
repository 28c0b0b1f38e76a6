use indicatif::HumanBytes;
use serde_json::{Value, json};

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, Result};
use crate::history::{Age, Period, Reach, RefName, Rule, parse_count};
use crate::repo::{self, Candidates, Forgetting, Forgotten, RetentionPolicy};

/// Drop revisions, by name or by a retention policy. Tags and branch heads are kept
///
/// With neither, the policy is that of the `keep-` settings in config.toml.
#[derive(clap::Args)]
pub(in crate::cli) struct Forget {
    /// Revisions to forget, in place of a policy
    #[arg(value_name = "REV", conflicts_with = "PolicyArgs")]
    revisions: Vec<String>,

    /// Apply the policy to this branch alone
    #[arg(long, value_name = "NAME", conflicts_with = "revisions")]
    branch: Option<String>,

    /// List what would be kept and forgotten, and the space that `compact` would then free
    #[arg(short = 'n', long)]
    dry_run: bool,

    #[command(flatten)]
    policy: PolicyArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Policy", allow_negative_numbers = true)]
struct PolicyArgs {
    /// Keep the newest N revisions. Here and below, N may be `unlimited`
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_last: Option<u64>,

    /// Keep the newest revision of each of the last N hours that have one
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_hourly: Option<u64>,

    /// The same for days
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_daily: Option<u64>,

    /// The same for weeks, from Monday to Sunday
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_weekly: Option<u64>,

    /// The same for months
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_monthly: Option<u64>,

    /// The same for years
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_yearly: Option<u64>,

    /// Keep all that were current within this time of the newest, such as 1y6m, 2w, 30d or 12h
    #[arg(long, value_name = "AGE")]
    keep_within: Option<Age>,

    /// Keep the newest revision of each hour within this time
    #[arg(long, value_name = "AGE")]
    keep_within_hourly: Option<Age>,

    /// The same for days
    #[arg(long, value_name = "AGE")]
    keep_within_daily: Option<Age>,

    /// The same for weeks
    #[arg(long, value_name = "AGE")]
    keep_within_weekly: Option<Age>,

    /// The same for months
    #[arg(long, value_name = "AGE")]
    keep_within_monthly: Option<Age>,

    /// The same for years
    #[arg(long, value_name = "AGE")]
    keep_within_yearly: Option<Age>,
}

impl CliCommand for Forget {
    fn hosting(&self) -> Hosting {
        if self.dry_run { Hosting::Inspecting } else { Hosting::Here }
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let forget = if self.dry_run { repo::plan_forget } else { repo::forget };
        let forgotten = if self.has_policy() {
            let policy = self.policy.to_policy(cx)?;
            let branch = self.branch.as_deref().map(RefName::new).transpose()?;
            let candidates = branch.as_ref().map_or(Candidates::All, Candidates::OfBranch);
            forget(cx.repo(), &cx.caller(), Forgetting::Policy(&policy, candidates))?
        } else {
            forget(cx.repo(), &cx.caller(), Forgetting::Named(&self.revisions))?
        };
        if cx.console.is_json() {
            cx.console.line(self.to_json(&forgotten))?;
            return Ok(Exit::Done);
        }
        if self.dry_run {
            self.print_plan(cx, &forgotten)?;
        }
        cx.console.line(summary(&forgotten))?;
        Ok(Exit::Done)
    }
}

impl Forget {
    /// Whether it goes by a policy. If revisions are named instead, the rest are not worth listing.
    fn has_policy(&self) -> bool {
        self.revisions.is_empty()
    }

    fn to_json(&self, forgotten: &Forgotten) -> Value {
        let mut kept = Vec::new();
        for revision in &forgotten.all {
            if self.has_policy()
                && let Some(reasons) = forgotten.reasons.get(&revision.number)
            {
                kept.push(json!({
                    "number": revision.number,
                    "time": revision.time.timestamp().to_string(),
                    "reasons": reasons,
                }));
            }
        }
        json!({
            "dry_run": self.dry_run,
            "forgotten": forgotten.numbers,
            "kept": kept,
            "would_free": forgotten.would_free,
        })
    }

    fn print_plan(&self, cx: &CommandContext, forgotten: &Forgotten) -> Result<()> {
        let zone = cx.user.zone();
        for revision in &forgotten.all {
            let number = revision.number;
            if !self.has_policy() && !forgotten.numbers.contains(&number) {
                continue;
            }
            let time = zone.to_datetime(revision.time.timestamp()).strftime("%F %T");
            let line = match forgotten.reasons.get(&number) {
                Some(reasons) => format!("keep   {number:>6}  {time}  {}", reasons.join(", ")),
                None => format!("forget {number:>6}  {time}"),
            };
            cx.console.line(line)?;
        }
        Ok(())
    }
}

fn summary(forgotten: &Forgotten) -> String {
    let counts = format!("{} of {} revisions", forgotten.numbers.len(), forgotten.all.len());
    match forgotten.would_free.map(HumanBytes) {
        Some(freed) => {
            format!("Would forget {counts}; `revfs compact` would then free about {freed}")
        }
        None if forgotten.numbers.is_empty() => format!("Forgot {counts}"),
        None => format!("Forgot {counts}; `revfs compact` frees their space"),
    }
}

impl PolicyArgs {
    /// The rules of the flags, or if there are none, those of the settings.
    fn to_policy(&self, cx: &CommandContext) -> Result<RetentionPolicy> {
        let flags = [
            (Period::Revision, self.keep_last, self.keep_within),
            (Period::Hour, self.keep_hourly, self.keep_within_hourly),
            (Period::Day, self.keep_daily, self.keep_within_daily),
            (Period::Week, self.keep_weekly, self.keep_within_weekly),
            (Period::Month, self.keep_monthly, self.keep_within_monthly),
            (Period::Year, self.keep_yearly, self.keep_within_yearly),
        ];
        let mut rules = Vec::new();
        for (period, count, age) in flags {
            if let Some(count) = count {
                rules.push(Rule { period, reach: Reach::Count(count) });
            }
            if let Some(age) = age {
                rules.push(Rule { period, reach: Reach::Within(age) });
            }
        }
        if rules.is_empty() {
            rules = cx.repo().config()?.keep;
        }
        let hint = "try `revfs forget --dry-run --keep-daily 7 --keep-monthly 12`";
        if rules.is_empty() {
            return Err(Error::usage("no policy and no revision was given").with_hint(hint));
        }
        RetentionPolicy::new(rules).map_err(|error| error.with_hint(hint))
    }
}
