//! All that decides whether a path of `work/` is ignored: `.revfsignore`, and then any `.gitignore` files.
//!
//! Those are read as the walk comes upon their directories, so a snapshot still costs only what changed.
//! As in Git, they do not apply to what the head has, or to anything in a `.git`.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::ignore_rules::IgnoreRules;
use super::tree_reader::TreeReader;
use crate::error::{Context, Result};
use crate::object::{Entry, Name, TreePath, with_stack};
use crate::work::layer::Work;

const GIT_FILE: &str = ".gitignore";

/// What one snapshot goes by.
pub(in crate::work) struct Ignoring {
    own: IgnoreRules,
    /// The roots whose paths no `.gitignore` keeps out. There are none unless those files count.
    tracked: Vec<Entry>,
    also_tracked: Arc<BTreeSet<TreePath>>,
}

impl Ignoring {
    pub fn nothing() -> Result<Self> {
        Ok(Self {
            own: IgnoreRules::parse(&[])?,
            tracked: Vec::new(),
            also_tracked: Arc::default(),
        })
    }

    /// By what `work/` shows now, whether that is committed or not.
    pub fn of(work: &Work) -> Result<Self> {
        let mut tracked = Vec::new();
        if (work.honours_gitignore)(work.store().dir())? {
            tracked.push(work.committed());
            tracked.extend(work.merging().map(|merging| merging.merged.clone()));
        }
        let also_tracked = work.also_tracked.get().cloned().unwrap_or_default();
        Ok(Self { own: IgnoreRules::read(&TreeReader::live(work)?)?, tracked, also_tracked })
    }

    pub fn is_empty(&self) -> bool {
        self.own.is_empty() && self.tracked.is_empty()
    }

    /// `tree` has the `.gitignore` files.
    pub(super) fn over<'a>(&'a self, tree: TreeReader<'a>) -> Judge<'a> {
        Judge { ignoring: self, tree, dirs: RefCell::default() }
    }
}

pub(super) struct Judge<'a> {
    ignoring: &'a Ignoring,
    pub tree: TreeReader<'a>,
    dirs: RefCell<FxHashMap<TreePath, GitDir>>,
}

/// What the `.gitignore` files say of the names in one directory.
#[derive(Clone)]
enum GitDir {
    /// These decide, the innermost last. Each has the directory that it is in.
    Open(Vec<Rc<(TreePath, IgnoreRules)>>),
    /// They match the directory, or one above it.
    Matched,
    /// It is Git's own.
    Exempt,
}

impl Judge<'_> {
    /// Whether `path` is ignored, given that the directories above it are not.
    pub fn ignores(&self, path: &TreePath, is_dir: bool) -> Result<bool> {
        let Ignoring { own, tracked, also_tracked } = self.ignoring;
        if let Some(verdict) = own.verdict(path, is_dir) {
            return Ok(verdict);
        }
        if tracked.is_empty() || also_tracked.contains(path) || !self.git_matches(path, is_dir)? {
            return Ok(false);
        }
        for root in tracked {
            if root.find(self.tree.source, path)?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn git_matches(&self, path: &TreePath, is_dir: bool) -> Result<bool> {
        let Some((parent, _)) = path.split_last().filter(|(_, name)| !is_git_dir(name)) else {
            return Ok(false);
        };
        Ok(match with_stack(|| self.git_dir(&parent))? {
            GitDir::Open(files) => {
                let verdict = |file: &Rc<(TreePath, IgnoreRules)>| {
                    file.1.verdict(&path.strip_prefix(&file.0)?, is_dir)
                };
                files.iter().rev().find_map(verdict) == Some(true)
            }
            GitDir::Matched => true,
            GitDir::Exempt => false,
        })
    }

    fn git_dir(&self, path: &TreePath) -> Result<GitDir> {
        if let Some(known) = self.dirs.borrow().get(path) {
            return Ok(known.clone());
        }
        let is_taken_back = self.ignoring.own.verdict(path, true) == Some(false);
        let mut dir = match path.split_last() {
            None => GitDir::Open(Vec::new()),
            Some((_, name)) if is_git_dir(&name) => GitDir::Exempt,
            Some(_) if !is_taken_back && self.git_matches(path, true)? => GitDir::Matched,
            Some((parent, _)) => self.git_dir(&parent)?,
        };
        let file = path.join(&Name::new(GIT_FILE)?);
        if let GitDir::Open(files) = &mut dir
            && let Some(node) = self.tree.find(&file)?
        {
            let rules = IgnoreRules::of_git(&self.tree.text_of(&node)?).context(|| &file)?;
            files.push(Rc::new((path.clone(), rules)));
        }
        self.dirs.borrow_mut().insert(path.clone(), dir.clone());
        Ok(dir)
    }
}

fn is_git_dir(name: &Name) -> bool {
    name.as_bytes() == b".git"
}
