//! A remote in an S3 bucket. All of this module's async code is here.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig};
use tokio::runtime::Runtime;

use super::s3_settings::S3Settings;
use super::volume::{Listed, MAX_FILES, Traffic, Volume, too_many_files};
use crate::error::{Error, Result};

/// A larger file is uploaded in parts of this size. S3 wants at least 5 MiB.
const PART_BYTES: usize = 8 << 20;
/// A file up to this size goes up quickly on any line.
const SMALL_BYTES: usize = 128 << 10;
const MAX_MESSAGE_CHARS: usize = 600;

/// How long a store that does not answer is waited for.
#[derive(Clone, Copy)]
pub(super) struct Patience {
    connect: Duration,
    /// The longest that the server may say nothing.
    silence: Duration,
    request: Duration,
    retries: usize,
    /// No retry starts later than this after the first try.
    retry_within: Duration,
}

impl Patience {
    /// For the reads of a command.
    pub const COMMAND: Self = Self::seconds([5, 20, 300], 4, 15);
    /// For a program that is waiting in `read`.
    pub const READER: Self = Self::seconds([3, 5, 30], 1, 2);
    /// For the parts of a pack. The server is silent until it has them, and the line may be slow.
    const UPLOAD: Self = Self::seconds([5, 600, 600], 4, 60);

    const fn seconds(
        [connect, silence, request]: [u64; 3],
        retries: usize,
        retry_within: u64,
    ) -> Self {
        Self {
            connect: Duration::from_secs(connect),
            silence: Duration::from_secs(silence),
            request: Duration::from_secs(request),
            retries,
            retry_within: Duration::from_secs(retry_within),
        }
    }
}

pub(super) struct Bucket {
    reader: AmazonS3,
    uploader: std::sync::OnceLock<Result<AmazonS3>>,
    runtime: Runtime,
    settings: S3Settings,
    traffic: Traffic,
}

impl Bucket {
    pub fn new(settings: S3Settings, patience: Patience) -> Result<Self> {
        // This fails only if the provider is installed already.
        #[allow(
            deprecated,
            reason = "the provider with post-quantum key exchange is a large C build"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        Ok(Self {
            reader: client(&settings, patience)?,
            uploader: std::sync::OnceLock::new(),
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build()?,
            settings,
            traffic: Traffic::default(),
        })
    }

    fn key(&self, path: &str) -> Result<Path> {
        Path::parse(format!("{}{path}", self.settings.prefix)).map_err(Error::failed)
    }

    fn wait<T>(
        &self,
        verb: &str,
        path: &str,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        let outcome = self.runtime.block_on(request);
        outcome.map_err(|error| {
            explain(&self.settings, &error).during(format!("cannot {verb} {path}"))
        })
    }
}

impl Volume for Bucket {
    fn list(&self, dir: &str) -> Result<Vec<Listed>> {
        let key = self.key(dir)?;
        let listing =
            async { self.reader.list(Some(&key)).take(MAX_FILES + 1).try_collect().await };
        let files: Vec<object_store::ObjectMeta> = self.wait("list", dir, listing)?;
        if files.len() > MAX_FILES {
            return Err(too_many_files());
        }
        let listed = |file: object_store::ObjectMeta| {
            let path = file.location.as_ref().strip_prefix(&self.settings.prefix)?.to_owned();
            Some(Listed { path, size: file.size, stamp: file.last_modified.to_string() })
        };
        Ok(files.into_iter().filter_map(listed).collect())
    }

    fn exists(&self, path: &str) -> Result<bool> {
        let key = self.key(path)?;
        self.wait("look for", path, async {
            match self.reader.head(&key).await {
                Err(object_store::Error::NotFound { .. }) => Ok(false),
                outcome => outcome.map(|_| true),
            }
        })
    }

    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        let bytes =
            self.wait("read", path, self.reader.get_range(&self.key(path)?, range.clone()))?;
        if bytes.len() as u64 != range.end - range.start {
            return Err(Error::failed(format!(
                "cannot read {path}: it is shorter than was listed"
            )));
        }
        Ok(self.traffic.count_received(bytes))
    }

    fn read_all(&self, path: &str, limit: u64) -> Result<Option<Bytes>> {
        let key = self.key(path)?;
        let bytes = self.wait("read", path, async {
            let answer = self.reader.get(&key).await?;
            if answer.meta.size > limit { Ok(None) } else { answer.bytes().await.map(Some) }
        })?;
        Ok(bytes.map(|bytes| self.traffic.count_received(bytes)))
    }

    fn write(&self, path: &str, bytes: Bytes) -> Result<()> {
        let patient = || self.uploader.get_or_init(|| client(&self.settings, Patience::UPLOAD));
        let uploader = match bytes.len() {
            0..=SMALL_BYTES => &self.reader,
            _ => patient().as_ref().map_err(Error::clone)?,
        };
        self.wait("write", path, upload(uploader, &self.key(path)?, &bytes))?;
        self.traffic.count_sent(&bytes);
        Ok(())
    }

    fn delete(&self, path: &str) -> Result<()> {
        self.wait("delete", path, self.reader.delete(&self.key(path)?))
    }

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }
}

async fn upload(store: &AmazonS3, key: &Path, bytes: &Bytes) -> object_store::Result<()> {
    if bytes.len() <= PART_BYTES {
        return store.put(key, bytes.clone().into()).await.map(|_| ());
    }
    let mut upload = store.put_multipart(key).await?;
    let parts: Vec<_> = bytes
        .chunks(PART_BYTES)
        .map(|part| upload.put_part(bytes.slice_ref(part).into()))
        .collect();
    let outcome = match try_join_all(parts).await {
        Ok(_) => upload.complete().await.map(|_| ()),
        Err(error) => Err(error),
    };
    if outcome.is_err() {
        // The parts would otherwise be billed for. The first error is the one worth telling.
        _ = tokio::time::timeout(Patience::UPLOAD.connect, upload.abort()).await;
    }
    outcome
}

fn client(settings: &S3Settings, patience: Patience) -> Result<AmazonS3> {
    let is_http = settings.endpoint.as_ref().is_some_and(|url| url.starts_with("http://"));
    let options = ClientOptions::new()
        .with_connect_timeout(patience.connect)
        .with_read_timeout(patience.silence)
        .with_timeout(patience.request)
        .with_allow_http(is_http)
        .with_no_system_certificates(is_http);
    let retry = RetryConfig {
        max_retries: patience.retries,
        retry_timeout: patience.retry_within,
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

/// A server may quote the request in its answer, session token included.
fn explain(settings: &S3Settings, error: &object_store::Error) -> Error {
    let mut message = error.to_string();
    let causes = std::iter::successors(std::error::Error::source(error), |cause| cause.source());
    if let Some(cause) = causes.last().map(ToString::to_string).filter(|c| !message.contains(c)) {
        message = format!("{message}: {cause}");
    }
    for secret in settings.keys.iter().flat_map(|keys| keys.token.iter().chain([&keys.secret])) {
        message = message.replace(secret, "…");
    }
    Error::failed(message.chars().take(MAX_MESSAGE_CHARS).collect::<String>()).with_hint(
        "check the bucket, the AWS_* variables and the network; a sync resumes where it stopped",
    )
}
