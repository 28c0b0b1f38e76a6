//! Setting up the S3 library's client, and turning its errors into messages that hold no secret.

use std::error::Error as _;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{ClientOptions, RetryConfig};

use super::s3_settings::S3Settings;
use crate::error::{Error, Result};

const MAX_MESSAGE_CHARS: usize = 600;

/// How long a server that does not answer is waited for.
#[derive(Clone, Copy)]
pub(super) struct S3Timeouts {
    pub connect: Duration,
    /// The longest that the server may say nothing.
    silence: Duration,
    request: Duration,
    retries: usize,
    /// No retry starts later than this after the first try.
    retry_within: Duration,
}

impl S3Timeouts {
    /// For a command's reads and small writes.
    pub const COMMAND: Self = Self {
        connect: Duration::from_secs(5),
        silence: Duration::from_secs(20),
        request: Duration::from_secs(300),
        retries: 4,
        retry_within: Duration::from_secs(15),
    };

    /// For a program that is waiting in `read`.
    pub const LAZY_READ: Self = Self {
        connect: Duration::from_secs(3),
        silence: Duration::from_secs(5),
        request: Duration::from_secs(30),
        retries: 1,
        retry_within: Duration::from_secs(2),
    };

    /// For the parts of a pack. The server is silent until it has them, and the line may be slow.
    pub const UPLOAD: Self = Self {
        connect: Duration::from_secs(5),
        silence: Duration::from_secs(600),
        request: Duration::from_secs(600),
        retries: 4,
        retry_within: Duration::from_secs(60),
    };
}

/// Makes a client. Nothing is sent until it is used.
pub(super) fn new_client(settings: &S3Settings, timeouts: S3Timeouts) -> Result<AmazonS3> {
    let is_http = settings.endpoint.as_ref().is_some_and(|url| url.starts_with("http://"));
    let options = ClientOptions::new()
        .with_connect_timeout(timeouts.connect)
        .with_read_timeout(timeouts.silence)
        .with_timeout(timeouts.request)
        .with_allow_http(is_http)
        .with_no_system_certificates(is_http);
    let retry = RetryConfig {
        max_retries: timeouts.retries,
        retry_timeout: timeouts.retry_within,
        ..RetryConfig::default()
    };
    let mut builder = AmazonS3Builder::new()
        .with_bucket_name(&settings.bucket)
        .with_region(&settings.region)
        .with_client_options(options)
        .with_disable_bulk_delete(true)
        .with_retry(retry);
    if let Some(endpoint) = &settings.endpoint {
        builder = builder.with_endpoint(endpoint);
    }
    if let Some(keys) = &settings.keys {
        builder = builder.with_access_key_id(&keys.id).with_secret_access_key(&keys.secret);
        if let Some(token) = &keys.token {
            builder = builder.with_token(token);
        }
    }
    builder.build().map_err(|error| explain(settings, &error))
}

/// The library's error with its root cause, cut to a length that can be read.
pub(super) fn explain(settings: &S3Settings, error: &object_store::Error) -> Error {
    let mut message = error.to_string();
    if let Some(cause) = root_cause(error)
        && !message.contains(&cause)
    {
        message = format!("{message}: {cause}");
    }
    // A server may quote the request in its answer, session token included.
    if let Some(keys) = &settings.keys {
        if let Some(token) = &keys.token {
            message = message.replace(token, "…");
        }
        message = message.replace(&keys.secret, "…");
    }
    let message: String = message.chars().take(MAX_MESSAGE_CHARS).collect();
    Error::failed(message).with_hint(
        "check the bucket, the AWS_* variables and the network; a sync resumes where it stopped",
    )
}

fn root_cause(error: &object_store::Error) -> Option<String> {
    let mut cause = error.source()?;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    Some(cause.to_string())
}
