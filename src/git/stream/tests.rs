use super::import_stream;
use crate::git::ImportOptions;
use crate::history::{RefName, walk_tree};
use crate::object::TreePath;
use crate::progress::NoProgress;
use crate::store::{RepoDir, RepoId};
use crate::work::Branches;

/// Uses every command, and promises `done`, so that no proper prefix of it is a whole stream.
const STREAM: &[u8] = b"feature done
# a comment
option git quiet
blob
mark :1
original-oid 1111111111111111111111111111111111111111
data 4
one

reset refs/heads/main
commit refs/heads/main
mark :2
author A <a@example.org> 100 +0100
committer <c@example.org> 200 -0030
encoding ISO-8859-1
data <<END
caf\xe9
END
M 100644 :1 dir/file
M 755 inline \"quoted\\t\\303\\251\"
data 2
hi
M 120000 :1 link
M 160000 2222222222222222222222222222222222222222 module

checkpoint
progress half way
commit refs/heads/side
mark :3
committer C <c@example.org> 300 +0000
gpgsig sha1 openpgp
data 4
a
b
data 0
from :2
C dir copy
R \"dir/file\" moved/deep/file
D link
commit refs/heads/main
committer C <c@example.org> 400 +0000
data 5
mergemerge :3
deleteall
M 644 :1 only
alias
mark :4
to refs/heads/side
tag v1
mark :5
from :4
tagger T <t@example.org> 500 +0000
data 3
tag
reset refs/tags/light
from refs/heads/main^0
done
";

fn repo(dir: &tempfile::TempDir) -> Branches {
    let dir = RepoDir::create(dir.path(), RepoId([0; 16])).unwrap();
    let lock = dir.try_lock().unwrap().unwrap();
    Branches::new(crate::store::Store::open(dir, lock).unwrap())
}

fn import(repo: &Branches, mut stream: &[u8]) -> crate::Result<u64> {
    import_stream(repo, &mut stream, ImportOptions::default(), &NoProgress)
        .map(|done| done.revisions)
}

fn refs(repo: &Branches) -> String {
    let (branches, tags) = (repo.history.branches(""), repo.history.tags(""));
    format!("{:?} {:?}", branches.collect::<Vec<_>>(), tags.collect::<Vec<_>>())
}

#[test]
fn every_truncation_is_refused_with_its_place_and_moves_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let repo = repo(&dir);
    for length in 1..STREAM.len() {
        let error = import(&repo, &STREAM[..length]).unwrap_err().to_string();
        assert!(error.starts_with("at byte ") && error.contains("truncated"), "{length}: {error}");
    }
    assert_eq!(refs(&repo), "[] []");
    import(&repo, STREAM).unwrap();
    let side = repo.history.head(&RefName::new("side").unwrap()).unwrap().unwrap();
    let (root, mut paths) = (repo.history.root(&side).unwrap(), Vec::new());
    walk_tree(&*repo.store, &TreePath::root(), root, &mut |path, _| {
        paths.push(path.to_string());
        Ok(true)
    })
    .unwrap();
    let expected = r#". copy copy/file module moved moved/deep moved/deep/file "quoted\té""#;
    assert_eq!(paths.join(" "), expected);
    assert_eq!(import(&repo, STREAM).unwrap(), 0);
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
    let lines: Vec<Vec<u8>> =
        stream.split_inclusive(|byte| *byte == b'\n').map(Vec::from).collect();
    match rng.u8(..5) {
        0 => stream[at] = rng.u8(..),
        1 => drop(stream.drain(span)),
        2 => drop(stream.splice(at..at, SPLICES[rng.usize(..SPLICES.len())].iter().copied())),
        3 => drop(stream.splice(at..at, lines[rng.usize(..lines.len())].clone())),
        _ => {
            let mut lines = lines;
            let pair = (rng.usize(..lines.len()), rng.usize(..lines.len()));
            lines.swap(pair.0, pair.1);
            *stream = lines.concat();
        }
    }
}

#[test]
fn a_mangled_stream_is_imported_whole_or_refused_with_its_place() {
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..5 {
        let (dir, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(seed));
        let repo = repo(&dir);
        for round in 0..400 {
            let (mut stream, before) = (STREAM.to_vec(), refs(&repo));
            (0..rng.u8(1..4)).for_each(|_| mutate(&mut rng, &mut stream));
            match import(&repo, &stream) {
                Ok(_) => accepted += 1,
                Err(error) => {
                    assert!(error.to_string().starts_with("at byte "), "{seed}/{round}: {error}");
                    assert_eq!(refs(&repo), before, "{seed}/{round}: {error}");
                    refused += 1;
                }
            }
        }
        for revision in repo.history.revisions_from(crate::history::RevNo(1)) {
            let root = repo.history.root(&revision.unwrap()).unwrap();
            walk_tree(&*repo.store, &TreePath::root(), root, &mut |_, entry| {
                entry.as_file().map(|file| file.read(&*repo.store, 0, 1 << 20)).transpose()?;
                Ok(true)
            })
            .unwrap();
        }
    }
    assert!(accepted > 50 && refused > 1000, "{accepted} accepted, {refused} refused");
}
