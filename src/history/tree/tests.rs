use super::changes::{FileChange, PathFilter, file_changes};
use super::graft::graft;
use super::remove::tree_without;
use super::renames::find_renames;
use crate::history::testing::{MemoryObjects, file, path, tree, words_of};
use crate::object::{Entry, Link, LinkId, Time};
use crate::progress::NoProgress;

/// The changes between two trees, with renames, below the paths in `only`.
fn changes(old: &str, new: &str, only: &[&str]) -> Vec<String> {
    let objects = MemoryObjects::default();
    let roots = (Some(tree(&objects, old)), tree(&objects, new));
    let filter = PathFilter(only.iter().copied().map(path).collect());
    let changes = file_changes(&objects, roots, &filter, &NoProgress).unwrap();
    let describe = |change| match change {
        FileChange::Added(new) => format!("add {}", new.path),
        FileChange::Removed(old) => format!("remove {}", old.path),
        FileChange::Modified(_, new) => format!("modify {}", new.path),
        FileChange::Renamed(old, new, percent) => format!("{} -> {} {percent}", old.path, new.path),
    };
    find_renames(&objects, changes, &NoProgress).unwrap().into_iter().map(describe).collect()
}

#[test]
fn a_directory_is_a_change_only_if_it_is_empty() {
    assert_eq!(
        changes("a=1 d/x=2 f=3", "a=4 e/ f/y=5", &[]),
        ["modify a", "remove d/x", "add e", "remove f", "add f/y"]
    );
}

#[test]
fn a_filter_admits_whole_names_and_what_is_below_them() {
    assert_eq!(changes("", "d/s/x=1 d/y=2 d/ss=3", &["d/s"]), ["add d/s/x"]);
}

#[test]
fn equal_files_are_paired_by_name_first_and_empty_ones_never() {
    assert_eq!(changes("a/x=1 a/y=1", "b/y=1 c/x=1", &[]), ["a/y -> b/y 100", "a/x -> c/x 100"]);
    assert_eq!(changes("a=", "b=", &[]), ["remove a", "add b"]);
}

#[test]
fn the_most_similar_file_is_the_rename_if_it_has_half() {
    assert_eq!(changes("a=1,2,3,4,", "b=1,2,8,9, c=1,2,3,9,", &[]), ["add b", "a -> c 75"]);
    assert_eq!(changes("a=1,2,3,4,", "b=1,2,8,9,", &[]), ["a -> b 50"]);
    assert_eq!(changes("a=1,2,3,4,", "b=1,7,8,9,", &[]), ["remove a", "add b"]);
    assert_eq!(changes("a=1,2,", "b=2,1,", &[]), ["a -> b 99"]);
}

#[test]
fn a_graft_dates_only_the_directories_whose_names_change() {
    let objects = MemoryObjects::default();
    let root = tree(&objects, "d/x=1 d/y=2 e/z=3");
    let grafts = [
        (path("d/x"), None),
        (path("e/z"), Some(file(&objects, "4"))),
        (path("e/absent/w"), None),
        (path("new/deep/w"), Some(file(&objects, "5"))),
    ];
    let grafted = graft(&objects, &root, grafts, &root).unwrap();
    assert_eq!(words_of(&objects, &grafted), "d/y=2 e/z=4 new/deep/w=5");
    let mtime = |dir| grafted.find(&objects, &path(dir)).unwrap().unwrap().attrs.mtime;
    assert_ne!(mtime("d"), Time::default());
    assert_eq!(mtime("e"), Time::default());
}

#[test]
fn a_tree_without_a_path_is_as_if_it_never_had_it() {
    let objects = MemoryObjects::default();
    let root = tree(&objects, "a=1 d/secret=2 d/x=3");
    assert_eq!(
        tree_without(&objects, &root, &path("d/secret")).unwrap(),
        tree(&objects, "a=1 d/x=3")
    );
    assert_eq!(tree_without(&objects, &root, &path("a/b")).unwrap(), root);
}

#[test]
fn the_other_names_of_a_removed_hard_link_are_recounted() {
    let objects = MemoryObjects::default();
    let link = Some(Link { id: LinkId(7), count: 3 });
    let linked = Entry { link, ..file(&objects, "1") };
    let names = ["a", "d/b", "d/c"].map(|name| (path(name), Some(linked.clone())));
    let empty = tree(&objects, "");
    let three = graft(&objects, &empty, names, &empty).unwrap();
    let link_of_a = |root: &Entry| root.find(&objects, &path("a")).unwrap().unwrap().link;

    let two = tree_without(&objects, &three, &path("d/b")).unwrap();
    assert_eq!(link_of_a(&two), Some(Link { id: LinkId(7), count: 2 }));
    let one = tree_without(&objects, &three, &path("d")).unwrap();
    assert_eq!(link_of_a(&one), None);
}
