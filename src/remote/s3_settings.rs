//! Where a bucket is and how to sign in to it, from an `s3://` address and the user's environment.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct S3Settings {
    pub(super) bucket: String,
    /// Empty, or ending in a slash.
    pub(super) prefix: String,
    pub(super) region: String,
    pub(super) endpoint: Option<String>,
    /// `None` only if the user asked for the machine's own role.
    pub(super) keys: Option<AccessKeys>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct AccessKeys {
    pub id: String,
    pub secret: String,
    pub token: Option<String>,
}

impl S3Settings {
    /// `address` is what follows `s3://`. No error quotes a value, since any might be a secret.
    pub fn new(address: &str, env: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let variable = |name: &str| match env(name) {
            Some(value) if !value.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Err(Error::failed(format!(
                    "{name} holds a space, a line ending or a character that is not ASCII"
                )))
            }
            value => Ok(value),
        };
        let either = |first, second| Ok::<_, Error>(variable(first)?.or(variable(second)?));
        let (bucket, prefix) = split_address(address)?;
        let region = either("AWS_REGION", "AWS_DEFAULT_REGION")?.unwrap_or("us-east-1".into());
        if !is_plain_name(&region) {
            return Err(Error::failed("AWS_REGION is not the name of a region"));
        }
        let endpoint =
            either("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")?.or(variable("AWS_ENDPOINT")?);
        let endpoint = endpoint.as_deref().map(check_endpoint).transpose()?;
        let keys = match (variable("AWS_ACCESS_KEY_ID")?, variable("AWS_SECRET_ACCESS_KEY")?) {
            (Some(id), Some(secret)) => {
                Some(AccessKeys { id, secret, token: variable("AWS_SESSION_TOKEN")? })
            }
            (None, None) if env("REVFS_S3_INSTANCE_ROLE").as_deref() == Some("1") => None,
            _ => {
                return Err(Error::failed("S3 needs credentials")
                    .with_hint("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"));
            }
        };
        Ok(Self { bucket, prefix, region, endpoint, keys })
    }
}

fn split_address(address: &str) -> Result<(String, String)> {
    let (bucket, prefix) = address.split_once('/').unwrap_or((address, ""));
    let prefix: String =
        prefix.split('/').filter(|part| !part.is_empty()).flat_map(|part| [part, "/"]).collect();
    if is_plain_name(bucket) && object_store::path::Path::parse(&prefix).is_ok() {
        return Ok((bucket.to_owned(), prefix));
    }
    Err(Error::usage("the remote is not of the form s3://bucket/prefix")
        .with_hint("the endpoint and the keys go in the AWS_* variables"))
}

fn is_plain_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

fn check_endpoint(text: &str) -> Result<String> {
    let is_plain = |url: &reqwest::Url| {
        matches!(url.scheme(), "http" | "https")
            && !url.as_str().contains(['@', '?', '#', '"', '`', '{', '}'])
    };
    reqwest::Url::parse(text).ok().filter(is_plain).map(String::from).ok_or_else(|| {
        Error::failed("AWS_ENDPOINT_URL is not a plain http or https address")
            .with_hint("write it like https://s3.example.org:9000, with no user or password")
    })
}
