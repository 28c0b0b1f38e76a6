//! The contract of a backend, as far as it can be seen without a crash, and the settings of S3.

use std::fs::File;

use nix::errno::Errno;
use tempfile::TempDir;

use super::address::RemoteAddress;
use super::contract::Backend;
use super::folder::FolderBackend;
use super::s3_client::explain;
use super::s3_settings::{S3Settings, UserSettings};
use crate::error::{ErrorKind, Result};

/// `backend` must be empty.
fn check_contract(backend: &dyn Backend) {
    let listing = || {
        let files = backend.list("top").unwrap();
        let mut files: Vec<_> = files.into_iter().map(|file| (file.path, file.size)).collect();
        files.sort();
        files
    };
    assert_eq!(listing(), []);
    assert!(backend.read("top/a/b", 0..1).unwrap_err().is(Errno::ENOENT));
    assert!(backend.read_all("top/a/b", 9).unwrap_err().is(Errno::ENOENT));
    backend.delete("top/a/b").unwrap();

    backend.write("top/a/b", "to be replaced".into()).unwrap();
    backend.write("top/a/b", "01234".into()).unwrap();
    backend.write("top/c", "".into()).unwrap();
    backend.write("topmost/d", "".into()).unwrap();
    assert_eq!(listing(), [("top/a/b".to_owned(), 5), ("top/c".to_owned(), 0)]);
    assert_eq!(backend.read("top/a/b", 1..3).unwrap(), "12");
    assert_ne!(backend.read("top/a/b", 1..6).unwrap_err().kind(), ErrorKind::Damage);
    assert_eq!(backend.read_all("top/a/b", 5).unwrap().unwrap(), "01234");
    assert_eq!(backend.read_all("top/a/b", 4).unwrap(), None);
    assert_eq!(backend.traffic().sent(), 14 + 5);
    assert_eq!(backend.traffic().received(), 2 + 5);

    backend.delete("top/a/b").unwrap();
    assert_eq!(listing(), [("top/c".to_owned(), 0)]);
}

#[test]
fn a_folder_keeps_the_contract() {
    let dir = TempDir::new().unwrap();
    check_contract(&FolderBackend::from_path(dir.path().to_owned()));
    let dir = TempDir::new().unwrap();
    check_contract(&FolderBackend::from_handle(File::open(dir.path()).unwrap()));
}

/// Settings with keys, and with `variables` in front of those. No client is made of them.
fn settings(address: &str, variables: &[(&str, &str)]) -> Result<S3Settings> {
    let keys = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "hidden")];
    S3Settings::new(address, &Given(&[variables, &keys].concat()))
}

/// Variables and files alike, by name.
struct Given<'a>(&'a [(&'a str, &'a str)]);

impl UserSettings for Given<'_> {
    fn variable(&self, name: &str) -> Option<String> {
        self.0.iter().find(|(other, _)| *other == name).map(|(_, value)| value.to_string())
    }

    fn file(&self, path: &str) -> Result<Option<String>> {
        Ok(self.variable(path))
    }
}

#[test]
fn a_profile_stands_in_for_variables_that_are_not_set() {
    let credentials = "[default]
aws_access_key_id=first
aws_secret_access_key=hidden
\
        ; a remark
[ work ]
AWS_ACCESS_KEY_ID = second # mine
aws_secret_access_key = hidden
";
    let config = "[default]
region = near
[profile work]
region = far
\
        s3 =
  region = nested
[profile sso]
sso_session = mine
";
    let read = |variables: &[(&str, &str)]| {
        let files = [("HOME", "~"), ("~/.aws/credentials", credentials), ("~/.aws/config", config)];
        let settings = S3Settings::new("bucket", &Given(&[variables, &files].concat()))?;
        Ok::<_, crate::error::Error>(format!("{} {}", settings.keys.unwrap().id, settings.region))
    };
    assert_eq!(read(&[]).unwrap(), "first near");
    assert_eq!(read(&[("AWS_PROFILE", "work")]).unwrap(), "second far");
    assert_eq!(read(&[("AWS_DEFAULT_REGION", "set")]).unwrap(), "first set");
    let keys = [("AWS_ACCESS_KEY_ID", "own"), ("AWS_SECRET_ACCESS_KEY", "hidden")];
    assert_eq!(read(&keys).unwrap(), "own us-east-1");
    assert!(read(&keys[..1]).is_err());
    for (profile, complaint) in [("sso", "has no keys of its own"), ("typo", "no profile")] {
        let error = read(&[("AWS_PROFILE", profile)]).unwrap_err();
        assert!(error.to_string().contains(complaint), "{error}");
    }
}

#[test]
fn a_bucket_is_the_same_place_however_it_is_spelled_or_signed_in_to() {
    let plain = RemoteAddress::S3(settings("bucket/a/b", &[]).unwrap());
    let other_keys = [("AWS_ACCESS_KEY_ID", "other")];
    let respelled = RemoteAddress::S3(settings("bucket//a//b/", &other_keys).unwrap());
    let elsewhere = RemoteAddress::S3(settings("bucket/a", &[]).unwrap());
    assert_eq!(respelled.to_string(), "s3://bucket/a/b");
    assert_eq!(respelled.fingerprint(), plain.fingerprint());
    assert_ne!(elsewhere.fingerprint(), plain.fingerprint());
}

#[test]
fn the_most_specific_variable_wins() {
    let variables = [
        ("AWS_ENDPOINT", "http://127.0.0.1:1"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:2"),
        ("AWS_DEFAULT_REGION", "far"),
        ("AWS_REGION", "near"),
    ];
    let settings = settings("bucket", &variables).unwrap();
    assert_eq!(settings.endpoint.unwrap(), "http://127.0.0.1:2/");
    assert_eq!(settings.region, "near");
}

#[test]
fn bad_settings_are_refused_without_being_quoted() {
    for outcome in [
        settings("id:hidden@bucket", &[]),
        settings("bucket", &[("AWS_SECRET_ACCESS_KEY", "hidden\n")]),
        settings("bucket", &[("AWS_ENDPOINT_URL", "http://id:hidden@127.0.0.1")]),
        settings("bucket", &[("AWS_REGION", "hidden/")]),
        S3Settings::new("bucket", &Given(&[])),
    ] {
        assert!(outcome.is_err_and(|error| !error.to_string().contains("hidden")));
    }
}

#[test]
fn secrets_are_taken_out_of_a_servers_message() {
    let settings = settings("bucket", &[("AWS_SESSION_TOKEN", "ticket")]).unwrap();
    let error = object_store::Error::Generic { store: "S3", source: "got hidden, ticket".into() };
    let message = explain(&settings, &error).to_string();
    assert!(message.ends_with("got …, …"), "{message}");
}
