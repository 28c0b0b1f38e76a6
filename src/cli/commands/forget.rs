use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::Command;
use crate::cli::Context;
use crate::daemon::Exit;
use crate::error::{Error, Result};
use crate::history::{Age, Period, Reach, Rule};
use crate::repo::{self, Forgetting, Forgotten};

/// Drop revisions, by name or by a retention policy. Tags and branch heads are kept
#[derive(clap::Args)]
pub(in crate::cli) struct Forget {
    /// Revisions to forget, in place of a policy
    #[arg(value_name = "REV", conflicts_with = "Policy")]
    revisions: Vec<String>,

    /// List what would be kept and forgotten, and the space that `compact` would then free
    #[arg(short = 'n', long)]
    dry_run: bool,

    #[command(flatten)]
    policy: Policy,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Policy", allow_negative_numbers = true)]
struct Policy {
    /// Keep the newest N revisions. Here and below, N may be `unlimited`
    #[arg(long, value_name = "N", value_parser = count)]
    keep_last: Option<u64>,

    /// Keep the newest revision of each of the last N hours that have one
    #[arg(long, value_name = "N", value_parser = count)]
    keep_hourly: Option<u64>,

    /// The same for days
    #[arg(long, value_name = "N", value_parser = count)]
    keep_daily: Option<u64>,

    /// The same for weeks, from Monday to Sunday
    #[arg(long, value_name = "N", value_parser = count)]
    keep_weekly: Option<u64>,

    /// The same for months
    #[arg(long, value_name = "N", value_parser = count)]
    keep_monthly: Option<u64>,

    /// The same for years
    #[arg(long, value_name = "N", value_parser = count)]
    keep_yearly: Option<u64>,

    /// Keep all revisions within this time of the newest, such as 1y6m, 2w, 30d or 12h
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

impl Command for Forget {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let rules = if self.revisions.is_empty() { self.policy.rules()? } else { Vec::new() };
        let which = if self.revisions.is_empty() {
            Forgetting::Policy(&rules)
        } else {
            Forgetting::Named(&self.revisions)
        };
        let forget = if self.dry_run { repo::plan_forget } else { repo::forget };
        let Forgotten { all, numbers: doomed, reasons, would_free: freed } =
            forget(cx.repo(), &cx.caller(), which)?;
        // With named revisions, the rest are not worth listing.
        let listed =
            all.iter().filter(|revision| !rules.is_empty() || doomed.contains(&revision.number));
        if cx.json {
            let kept = listed.filter_map(|revision| {
                let reasons = reasons.get(&revision.number)?;
                Some(json!({ "number": revision.number, "time": revision.time.timestamp().to_string(), "reasons": reasons }))
            });
            let kept: Value = kept.collect();
            cx.line(json!({ "dry_run": self.dry_run, "forgotten": doomed, "kept": kept, "would_free": freed }))?;
            return Ok(Exit::Done);
        }
        let zone = cx.now().time_zone().clone();
        for revision in listed.filter(|_| self.dry_run) {
            let time = zone.to_datetime(revision.time.timestamp()).strftime("%F %T");
            match reasons.get(&revision.number) {
                Some(why) => cx.line(format_args!(
                    "keep   {:>6}  {time}  {}",
                    revision.number,
                    why.join(", ")
                )),
                None => cx.line(format_args!("forget {:>6}  {time}", revision.number)),
            }?;
        }
        let counts = format!("{} of {} revisions", doomed.len(), all.len());
        cx.line(match freed.map(HumanBytes) {
            Some(freed) => {
                format!("Would forget {counts}; `revfs compact` would then free about {freed}")
            }
            None if doomed.is_empty() => format!("Forgot {counts}"),
            None => format!("Forgot {counts}; `revfs compact` frees their space"),
        })?;
        Ok(Exit::Done)
    }
}

impl Policy {
    fn rules(&self) -> Result<Vec<Rule>> {
        let flags = [
            (Period::Revision, self.keep_last, self.keep_within),
            (Period::Hour, self.keep_hourly, self.keep_within_hourly),
            (Period::Day, self.keep_daily, self.keep_within_daily),
            (Period::Week, self.keep_weekly, self.keep_within_weekly),
            (Period::Month, self.keep_monthly, self.keep_within_monthly),
            (Period::Year, self.keep_yearly, self.keep_within_yearly),
        ];
        let rules = flags.into_iter().flat_map(|(period, count, age)| {
            let reaches = count.map(Reach::Count).into_iter().chain(age.map(Reach::Within));
            reaches.map(move |reach| Rule { period, reach })
        });
        let (idle, rules): (Vec<_>, Vec<_>) = rules.partition(Rule::keeps_nothing);
        let flaw = match (rules.is_empty(), idle.is_empty()) {
            (false, _) => return Ok(rules),
            (true, true) => "no policy and no revision was given",
            (true, false) => "this policy would forget everything",
        };
        Err(Error::usage(flaw)
            .with_hint("try `revfs forget --dry-run --keep-daily 7 --keep-monthly 12`"))
    }
}

fn count(text: &str) -> Result<u64, &'static str> {
    match text {
        "unlimited" | "-1" => Ok(u64::MAX),
        _ => text.parse().map_err(|_| "give a whole number, or `unlimited`"),
    }
}
