//! The order of the modules, and tests that the source keeps to it.

use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

/// Each module may use those in the rows before its own, and none in its own row.
const LAYERS: &[&[&str]] = &[
    &["error", "lock", "fuzz"],
    &["apart", "descriptors", "mount_table", "paths", "progress", "text"],
    &["object"],
    &["store"],
    &["history"],
    &["work"],
    &["config"],
    &["backup", "git", "publish", "remote"],
    &["repo"],
    &["view", "web"],
    &["fuse"],
    &["daemon"],
    &["cli", "library"],
];

/// A pattern, and the only modules in which it may appear outside comments and tests.
const CONFINED: &[(&str, &[&str])] = &[
    (r"\brocksdb::", &["store"]),
    (r"\bfuser::", &["fuse"]),
    // The layout of the database's rows.
    (r"\b(Table|Batch)::|\.batch\.(put|delete)\(", &["store", "history", "work"]),
    // Whoever takes these decides what may change, which is not for a command or a mount to do.
    (
        r"\b(BranchLock|Transaction|lock_maintenance)\b",
        &["lock", "store", "history", "work", "backup", "git", "publish", "remote", "repo"],
    ),
];

struct SourceFile {
    path: PathBuf,
    /// The top-level module that it is part of.
    module: String,
    code: String,
}

/// The product's files, less their comments and tests.
fn source_files() -> Vec<SourceFile> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files = Vec::new();
    let mut wanted = vec![src.clone()];
    while let Some(path) = wanted.pop() {
        if path.is_dir() {
            wanted.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let path = path.strip_prefix(&src).unwrap().to_owned();
        let names = path.with_extension("");
        let is_exempt = |name| {
            ["lib", "main", "layers", "tests", "testing", "fuzz"].iter().any(|it| name == *it)
        };
        if path.extension().is_none_or(|it| it != "rs") || names.iter().any(is_exempt) {
            continue;
        }
        let text = fs::read_to_string(src.join(&path)).unwrap();
        let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let lines = product.lines().filter(|line| !line.trim_start().starts_with("//"));
        let module = names.iter().next().unwrap().to_str().unwrap().to_owned();
        files.push(SourceFile { path, module, code: lines.collect::<Vec<_>>().join("\n") });
    }
    files
}

#[track_caller]
fn layer_of(module: &str) -> usize {
    let layer = LAYERS.iter().position(|row| row.contains(&module));
    layer.unwrap_or_else(|| panic!("`crate::{module}` is not a module that has a place in LAYERS"))
}

#[test]
fn a_module_uses_only_those_below_it() {
    let import = Regex::new(r"\bcrate::(\w+|\{)").unwrap();
    let mut imports = 0;
    for file in source_files() {
        for found in import.captures_iter(&file.code) {
            let used = &found[1];
            let is_allowed = used == file.module || layer_of(used) < layer_of(&file.module);
            assert!(is_allowed, "{} uses {used}, which is not below it", file.path.display());
            imports += 1;
        }
    }
    assert!(imports > 0, "no source was found");
}

#[test]
fn what_belongs_to_one_layer_is_named_only_there() {
    let files = source_files();
    for (pattern, modules) in CONFINED {
        let pattern = Regex::new(pattern).unwrap();
        let users: Vec<_> = files.iter().filter(|file| pattern.is_match(&file.code)).collect();
        assert!(!users.is_empty(), "nothing matches {pattern} any more");
        for file in users {
            let path = file.path.display();
            assert!(modules.contains(&&*file.module), "{path} matches {pattern}: see {modules:?}");
        }
    }
}
