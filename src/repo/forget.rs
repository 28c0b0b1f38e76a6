//! `forget`: which revisions go, and which are always kept.

use std::collections::{BTreeMap, BTreeSet};

use super::caller::Caller;
use super::compact::forecast;
use super::open::Repo;
use crate::error::{Error, Result};
use crate::history::{
    Follow, RefName, RevNo, Revision, Rule, Runs, forget_revisions, is_timed, retained_revisions,
};
use crate::store::MaintenanceLock;

/// Which revisions to forget.
#[derive(Clone, Copy)]
pub(crate) enum Forgetting<'a> {
    /// These. To name one that is always kept is an error.
    Named(&'a [String]),
    /// All of the candidates that none of these rules keeps.
    Policy(&'a RetentionPolicy, Candidates<'a>),
}

/// The revisions that a policy looks at.
#[derive(Clone, Copy)]
pub(crate) enum Candidates<'a> {
    All,
    /// The history of this branch. What another branch has too is kept.
    OfBranch(&'a RefName),
    /// Those that a timer has made, and that no person has been given as a snapshot.
    Timed,
}

/// Rules of which each keeps something, and of which there is at least one.
pub(crate) struct RetentionPolicy(Vec<Rule>);

impl RetentionPolicy {
    /// Refuses a policy that would keep only the tags and heads, which is nearly always a slip.
    pub fn new(mut rules: Vec<Rule>) -> Result<Self> {
        rules.retain(|rule| !rule.keeps_nothing());
        if rules.is_empty() {
            return Err(Error::usage("this policy would forget everything"));
        }
        Ok(Self(rules))
    }
}

/// What was forgotten, or would be.
pub(crate) struct Forgotten {
    /// The revisions that were looked at, as they were before, oldest first.
    pub all: Vec<Revision>,
    pub numbers: BTreeSet<RevNo>,
    /// Why each revision is kept. Without a policy, only those that are always kept are here.
    pub reasons: Reasons,
    /// In a dry run, about how many bytes `compact` would then free.
    pub would_free: Option<u64>,
}

type Reasons = BTreeMap<RevNo, Vec<String>>;

/// Forgets revisions in one durable step. Their space stays taken until `compact`.
pub(crate) fn forget(repo: &Repo, caller: &Caller, which: Forgetting) -> Result<Forgotten> {
    let maintenance = repo.store.lock_maintenance(caller.progress)?;
    let chosen = choose(repo, &maintenance, caller, which)?;
    if !chosen.numbers.is_empty() {
        forget_revisions(&repo.history, &chosen.numbers, caller.progress)?;
    }
    Ok(chosen)
}

/// Says what `forget` would do, and changes nothing.
pub(crate) fn plan_forget(repo: &Repo, caller: &Caller, which: Forgetting) -> Result<Forgotten> {
    let maintenance = repo.store.lock_maintenance(caller.progress)?;
    let mut chosen = choose(repo, &maintenance, caller, which)?;
    let collected = forecast(repo, &maintenance, &[], &chosen.numbers, caller.progress)?;
    chosen.would_free = Some(collected.garbage_bytes);
    Ok(chosen)
}

fn choose(
    repo: &Repo,
    maintenance: &MaintenanceLock,
    caller: &Caller,
    which: Forgetting,
) -> Result<Forgotten> {
    // An import or sync adds revisions first and names them last. Listing before the wait means
    // that each candidate has been given its branch or tag by the time that those are read.
    let mut all: Vec<Revision> = repo.history.revisions_from(RevNo(1)).collect::<Result<_>>()?;
    maintenance.wait_for_writers(caller.progress)?;
    let mut reasons = always_kept(repo)?;
    let mut numbers = BTreeSet::new();
    match which {
        Forgetting::Named(names) => {
            for name in names {
                let number = repo.resolve(caller, name)?.number;
                if let Some(why) = reasons.get(&number) {
                    return Err(refusal(number, why));
                }
                numbers.insert(number);
            }
        }
        Forgetting::Policy(RetentionPolicy(rules), candidates) => {
            match candidates {
                Candidates::All => {}
                Candidates::OfBranch(branch) => {
                    limit_to_branch(repo, branch, &mut all, &mut reasons)?
                }
                Candidates::Timed => all = unclaimed_timed(repo, all)?,
            }
            for (number, names) in retained_revisions(&repo.history, &all, rules, caller.progress)?
            {
                reasons.entry(number).or_default().extend(names.into_iter().map(str::to_owned));
            }
            let listed = all.iter().map(|revision| revision.number);
            numbers.extend(listed.filter(|number| !reasons.contains_key(number)));
        }
    }
    Ok(Forgotten { all, numbers, reasons, would_free: None })
}

fn limit_to_branch(
    repo: &Repo,
    branch: &RefName,
    revisions: &mut Vec<Revision>,
    reasons: &mut Reasons,
) -> Result<()> {
    let history = &repo.history;
    let own = history.ancestry(repo.branches.existing_head(branch)?.number, Follow::AllParents)?;
    revisions.retain(|revision| own.contains(revision.number));
    for row in history.branches("") {
        let (other, head) = row?;
        if other == *branch {
            continue;
        }
        let ancestry = history.ancestry(head, Follow::AllParents)?;
        for shared in revisions.iter().filter(|revision| ancestry.contains(revision.number)) {
            reasons.entry(shared.number).or_insert_with(|| vec![format!("also on {other}")]);
        }
    }
    Ok(())
}

/// The heads have been read by now. A revision is claimed while it is one, so each is either kept
/// as that, or its claim is seen here.
fn unclaimed_timed(repo: &Repo, revisions: Vec<Revision>) -> Result<Vec<Revision>> {
    let mut timed = Vec::new();
    for revision in revisions {
        if is_timed(&repo.history.commit(&revision)?) && !Runs(&repo.store).is_claimed(&revision)? {
            timed.push(revision);
        }
    }
    Ok(timed)
}

/// Tags, branch heads, and the other side of each unfinished merge, which its commit will name.
/// No merge can begin meanwhile, since that takes the maintenance lock.
fn always_kept(repo: &Repo) -> Result<Reasons> {
    let mut reasons = Reasons::new();
    for (number, name) in repo.history.referenced()? {
        reasons.insert(number, vec![name]);
    }
    for work in repo.branches.all_work()? {
        if let Some(merging) = work.merging() {
            let reason = format!("unfinished merge into {}", work.branch());
            reasons.entry(merging.theirs()).or_default().push(reason);
        }
    }
    Ok(reasons)
}

fn refusal(number: RevNo, why: &[String]) -> Error {
    let why = why.join(" and the ");
    Error::failed(format!("cannot forget revision {number}: it is the {why}"))
        .with_hint("tags and branch heads are always kept; delete or move them first")
}
