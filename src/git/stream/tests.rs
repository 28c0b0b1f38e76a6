use crate::git::testing::{STREAM, entries_of, import};
use crate::history::{RevNo, walk_tree};
use crate::object::TreePath;
use crate::work::Branches;
use crate::work::testing::new_branches;

fn refs(repo: &Branches) -> String {
    let branches: Vec<_> = repo.history.branches("").collect();
    let tags: Vec<_> = repo.history.tags("").collect();
    format!("{branches:?} {tags:?}")
}

fn paths(repo: &Branches, branch: &str) -> String {
    let paths: Vec<String> = entries_of(repo, branch).into_iter().map(|(path, _)| path).collect();
    paths.join(" ")
}

/// The paths on `main` after one commit for each list of file commands. `:1` marks a blob.
fn paths_after(commits: &[&str]) -> String {
    let mut stream = "blob\nmark :1\ndata 0\n".to_owned();
    for commands in commits {
        stream += &format!("commit refs/heads/main\ncommitter <c> 1 +0000\ndata 0\n{commands}\n\n");
    }
    let (repo, _scratch) = new_branches();
    import(&repo, stream.as_bytes()).unwrap();
    paths(&repo, "main")
}

#[test]
fn file_commands_take_effect_in_their_order() {
    assert_eq!(paths_after(&["M 644 :1 a/b\nD a"]), ".");
    assert_eq!(paths_after(&["M 644 :1 a/b\nC a c\nM 644 :1 a/d"]), ". a a/b a/d c c/b");
    assert_eq!(paths_after(&["M 644 :1 a", "M 644 :1 a/b\nD a/b"]), ".");
}

#[test]
fn a_file_may_be_removed_after_a_directory_has_taken_its_name() {
    assert_eq!(paths_after(&["M 644 :1 a", "M 644 :1 a/b\nD a"]), ". a a/b");
    assert_eq!(paths_after(&["M 644 :1 a", "M 644 :1 a/b\nR a c"]), ". a a/b c");
}

#[test]
fn every_truncation_is_refused_with_its_place_and_moves_nothing() {
    let (repo, _scratch) = new_branches();
    for length in 1..STREAM.len() {
        let error = import(&repo, &STREAM[..length]).err().unwrap().to_string();
        assert!(error.starts_with("at byte ") && error.contains("truncated"), "{length}: {error}");
    }
    assert_eq!(refs(&repo), "[] []");
    import(&repo, STREAM).unwrap();
    let expected = r#". copy copy/file module moved moved/deep moved/deep/file "quoted\té""#;
    assert_eq!(paths(&repo, "side"), expected);
    assert_eq!(import(&repo, STREAM).unwrap().revisions, 0);
}

fn mutate(rng: &mut fastrand::Rng, stream: &mut Vec<u8>) {
    const SPLICES: [&[u8]; 14] = [
        b"..",
        b"/",
        b"\0",
        b"\n",
        b"\"",
        b"\\",
        b" ",
        b":",
        b"<",
        b"99999999999999999999",
        b"18446744073709551615",
        b"\nC \"\" x\n",
        b"\nR link \"\"\n",
        b"\nD \n",
    ];
    let at = rng.usize(..stream.len());
    let span = at..(at + rng.usize(..24)).min(stream.len());
    let mut lines: Vec<Vec<u8>> =
        stream.split_inclusive(|byte| *byte == b'\n').map(Vec::from).collect();
    match rng.u8(..5) {
        0 => stream[at] = rng.u8(..),
        1 => drop(stream.drain(span)),
        2 => drop(stream.splice(at..at, SPLICES[rng.usize(..SPLICES.len())].iter().copied())),
        3 => drop(stream.splice(at..at, lines[rng.usize(..lines.len())].clone())),
        _ => {
            let first = rng.usize(..lines.len());
            let second = rng.usize(..lines.len());
            lines.swap(first, second);
            *stream = lines.concat();
        }
    }
}

fn read_every_file(repo: &Branches) {
    for revision in repo.history.revisions_from(RevNo(1)) {
        let root = repo.history.root(&revision.unwrap()).unwrap();
        walk_tree(&*repo.store, &TreePath::root(), root, &mut |_, entry| {
            if let Some(file) = entry.as_file() {
                file.read(&*repo.store, 0, 1 << 20)?;
            }
            Ok(true)
        })
        .unwrap();
    }
}

#[test]
fn a_mangled_stream_is_imported_whole_or_refused_with_its_place() {
    let mut accepted = 0;
    let mut refused = 0;
    for seed in 0..5 {
        let (repo, _scratch) = new_branches();
        let mut rng = fastrand::Rng::with_seed(seed);
        for round in 0..400 {
            let before = refs(&repo);
            let mut stream = STREAM.to_vec();
            for _ in 0..rng.u8(1..4) {
                mutate(&mut rng, &mut stream);
            }
            match import(&repo, &stream) {
                Ok(_) => accepted += 1,
                Err(error) => {
                    assert!(error.to_string().starts_with("at byte "), "{seed}/{round}: {error}");
                    assert_eq!(refs(&repo), before, "{seed}/{round}: {error}");
                    refused += 1;
                }
            }
        }
        read_every_file(&repo);
    }
    assert!(accepted > 50 && refused > 1000, "{accepted} accepted, {refused} refused");
}
