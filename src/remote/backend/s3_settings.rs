//! Where a bucket is and how to sign in to it, from an `s3://` address and the user's environment.
//!
//! No error quotes a value, since any might be a secret.

use reqwest::Url;
use serde::{Deserialize, Serialize};

use super::s3_profile::profile_variables;
use crate::error::{Error, Result};

const DEFAULT_REGION: &str = "us-east-1";

/// Lazy clones store it in `lazy/origin.json`, so the names of the fields are fixed.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct S3Settings {
    pub(super) bucket: String,
    /// Empty, or ending in a slash.
    pub(super) prefix: String,
    pub(super) region: String,
    pub(super) endpoint: Option<String>,
    /// `None` only if the user asked for the machine's own role.
    pub(super) keys: Option<AccessKeys>,
    /// The authorities to trust in place of the system's, in PEM.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) certificates: Option<String>,
    /// For a server that refuses uploads which have one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) omits_checksums: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct AccessKeys {
    pub id: String,
    pub secret: String,
    pub token: Option<String>,
}

/// The user's environment and files, which in a daemon are not the process's own.
pub(crate) trait UserSettings {
    /// `None` if it is unset or empty.
    fn variable(&self, name: &str) -> Option<String>;

    /// A text file. `None` if it does not exist.
    fn file(&self, path: &str) -> Result<Option<String>>;
}

type EnvLookup<'a> = &'a dyn Fn(&str) -> Option<String>;

impl S3Settings {
    /// `address` is what follows `s3://`.
    pub fn new(address: &str, user: &dyn UserSettings) -> Result<Self> {
        let (bucket, prefix) = split_address(address)?;
        let profile = profile_variables(user)?;
        let env: EnvLookup = &|name| user.variable(name).or_else(|| profile.get(name).cloned());
        let checksums = env("AWS_REQUEST_CHECKSUM_CALCULATION");
        Ok(Self {
            bucket,
            prefix,
            region: read_region(env)?,
            endpoint: read_endpoint(env)?,
            keys: read_keys(env)?,
            certificates: env("AWS_CA_BUNDLE").map(|path| read_pem(user, &path)).transpose()?,
            omits_checksums: checksums.is_some_and(|it| it.eq_ignore_ascii_case("when_required")),
        })
    }
}

fn read_pem(user: &dyn UserSettings, path: &str) -> Result<String> {
    let pem = user.file(path)?.filter(|text| text.contains("BEGIN CERTIFICATE"));
    pem.ok_or_else(|| Error::failed(format!("AWS_CA_BUNDLE: there is no certificate in {path}")))
}

/// The bucket, and the prefix with one slash after each of its parts.
fn split_address(address: &str) -> Result<(String, String)> {
    let (bucket, path) = address.split_once('/').unwrap_or((address, ""));
    let mut prefix = String::new();
    for part in path.split('/').filter(|part| !part.is_empty()) {
        prefix.push_str(part);
        prefix.push('/');
    }
    if !is_plain_name(bucket) || object_store::path::Path::parse(&prefix).is_err() {
        return Err(Error::usage("the remote is not of the form s3://bucket/prefix")
            .with_hint("the endpoint and the keys go in the AWS_* variables"));
    }
    Ok((bucket.to_owned(), prefix))
}

fn read_region(env: EnvLookup) -> Result<String> {
    let region = first_variable(env, &["AWS_REGION", "AWS_DEFAULT_REGION"])?;
    let region = region.unwrap_or_else(|| DEFAULT_REGION.to_owned());
    if !is_plain_name(&region) {
        return Err(Error::failed("AWS_REGION is not the name of a region"));
    }
    Ok(region)
}

fn read_endpoint(env: EnvLookup) -> Result<Option<String>> {
    let names = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
    let Some(text) = first_variable(env, &names)? else { return Ok(None) };
    match Url::parse(&text) {
        Ok(url) if is_plain_url(&url) => Ok(Some(url.into())),
        _ => Err(Error::failed("AWS_ENDPOINT_URL is not a plain http or https address")
            .with_hint("write it like https://s3.example.org:9000, with no user or password")),
    }
}

fn read_keys(env: EnvLookup) -> Result<Option<AccessKeys>> {
    let id = variable(env, "AWS_ACCESS_KEY_ID")?;
    let secret = variable(env, "AWS_SECRET_ACCESS_KEY")?;
    match (id, secret) {
        (Some(id), Some(secret)) => {
            Ok(Some(AccessKeys { id, secret, token: variable(env, "AWS_SESSION_TOKEN")? }))
        }
        (None, None) if env("REVFS_S3_INSTANCE_ROLE").as_deref() == Some("1") => Ok(None),
        _ => Err(Error::failed("S3 needs credentials").with_hint(
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or write ~/.aws/credentials",
        )),
    }
}

/// The value of the first of these variables that is set. All of them are checked.
fn first_variable(env: EnvLookup, names: &[&str]) -> Result<Option<String>> {
    let mut first = None;
    for name in names {
        let value = variable(env, name)?;
        first = first.or(value);
    }
    Ok(first)
}

/// A variable's value, which must be fit to go into an HTTP header.
fn variable(env: EnvLookup, name: &str) -> Result<Option<String>> {
    let Some(value) = env(name) else { return Ok(None) };
    if !value.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Error::failed(format!(
            "{name} holds a space, a line ending or a character that is not ASCII"
        )));
    }
    Ok(Some(value))
}

fn is_plain_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

fn is_plain_url(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
        && !url.as_str().contains(['@', '?', '#', '"', '`', '{', '}'])
}
