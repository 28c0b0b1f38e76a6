//! Setting up the S3 library's client, and turning its errors into messages that hold no secret.

use std::error::Error as _;
use std::io;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, Checksum};
use object_store::client::{HttpError, HttpErrorKind};
use object_store::{Certificate, ClientOptions, RetryConfig};

use super::retry::{Patience, Setback};
use super::s3_settings::S3Settings;
use crate::error::{Error, ErrorKind, Result};

const MAX_MESSAGE_CHARS: usize = 600;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The library has the status of an answer only in its message, after this.
const STATUS_PREFIX: &str = "status code: ";

/// What a client makes of a server that says nothing.
#[derive(Clone, Copy)]
pub(super) enum Silence {
    Fails(Patience),
    /// The caller has a time limit of its own.
    IsFine,
}

/// Makes a client, which tries each request once. Nothing is sent until it is used.
pub(super) fn new_client(settings: &S3Settings, silence: Silence) -> Result<AmazonS3> {
    let is_http = settings.endpoint.as_ref().is_some_and(|url| url.starts_with("http://"));
    let seconds = Duration::from_secs;
    let mut options = ClientOptions::new()
        .with_connect_timeout(CONNECT_TIMEOUT)
        .with_allow_http(is_http)
        .with_no_system_certificates(is_http || settings.certificates.is_some())
        .with_timeout_disabled();
    options = match silence {
        Silence::Fails(Patience::Command) => options.with_read_timeout(seconds(20)),
        Silence::Fails(Patience::Reader) => {
            options.with_read_timeout(seconds(5)).with_timeout(seconds(30))
        }
        Silence::IsFine => options,
    };
    if let Some(pem) = &settings.certificates {
        let certificates = Certificate::from_pem_bundle(pem.as_bytes());
        for certificate in certificates.map_err(|error| explain(settings, &error))? {
            options = options.with_root_certificate(certificate);
        }
    }
    let mut builder = AmazonS3Builder::new()
        .with_bucket_name(&settings.bucket)
        .with_region(&settings.region)
        .with_client_options(options)
        .with_disable_bulk_delete(true)
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
    if !settings.omits_checksums {
        // A bucket with Object Lock takes no upload without one.
        builder = builder.with_checksum_algorithm(Checksum::SHA256);
    }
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

pub(super) fn setback_of(error: &object_store::Error) -> Setback {
    let mut causes = std::iter::successors(error.source(), |cause| (*cause).source());
    if let Some(failure) = causes.find_map(|cause| cause.downcast_ref::<HttpError>()) {
        let is_refused = failure.kind() == HttpErrorKind::Connect;
        return if is_refused { Setback::Unreachable } else { Setback::Passing };
    }
    let message = error.to_string();
    let status = message.split_once(STATUS_PREFIX).and_then(|(_, rest)| rest.get(..3));
    match status {
        Some("408" | "429" | "500" | "502" | "503" | "504") => Setback::Passing,
        Some("400") if message.contains("<Code>RequestTimeout<") => Setback::Passing,
        _ => Setback::Final,
    }
}

pub(super) fn timed_out() -> object_store::Error {
    let cause = io::Error::from(io::ErrorKind::TimedOut);
    let source = Box::new(HttpError::new(HttpErrorKind::Timeout, cause));
    object_store::Error::Generic { store: "S3", source }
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
    let kind = match error {
        object_store::Error::NotFound { .. } => ErrorKind::Os(libc::ENOENT),
        object_store::Error::PermissionDenied { .. } => ErrorKind::Os(libc::EACCES),
        _ => ErrorKind::Failed,
    };
    Error::new(kind, message).with_hint(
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
