//! A remote in an S3 bucket. All async code is here: each call blocks on its own request.

use std::ops::Range;
use std::sync::OnceLock;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::{MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;

use super::contract::{Backend, ListedFile, MAX_FILES, Traffic, too_many_files};
use super::s3_client::{S3Timeouts, explain, new_client};
use super::s3_settings::S3Settings;
use crate::error::{Error, Result};

/// A larger file is uploaded in parts of this size. S3 wants at least 5 MiB.
const PART_BYTES: usize = 8 << 20;
/// A file up to this size goes up quickly on any line, and needs no longer timeouts.
const SMALL_FILE_BYTES: usize = 128 << 10;

pub(super) struct S3Backend {
    client: AmazonS3,
    /// A client with longer timeouts, which is made for the first file that is not small.
    upload_client: OnceLock<Result<AmazonS3>>,
    runtime: Runtime,
    settings: S3Settings,
    traffic: Traffic,
}

impl S3Backend {
    pub fn new(settings: S3Settings, timeouts: S3Timeouts) -> Result<Self> {
        // This fails only if the provider is installed already.
        #[allow(
            deprecated,
            reason = "the provider with post-quantum key exchange is a large C build"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        Ok(Self {
            client: new_client(&settings, timeouts)?,
            upload_client: OnceLock::new(),
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build()?,
            settings,
            traffic: Traffic::default(),
        })
    }

    fn object_key(&self, path: &str) -> Result<Path> {
        Path::parse(format!("{}{path}", self.settings.prefix)).map_err(Error::failed)
    }

    fn client_for_upload(&self, bytes: usize) -> Result<&AmazonS3> {
        if bytes <= SMALL_FILE_BYTES {
            return Ok(&self.client);
        }
        let made =
            self.upload_client.get_or_init(|| new_client(&self.settings, S3Timeouts::UPLOAD));
        made.as_ref().map_err(Error::clone)
    }

    /// Blocks until `request` is done. If it fails, the message starts "cannot `verb` `path`".
    fn run<T>(
        &self,
        verb: &str,
        path: &str,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        self.runtime.block_on(request).map_err(|error| {
            explain(&self.settings, &error).during(format!("cannot {verb} {path}"))
        })
    }
}

impl Backend for S3Backend {
    fn list(&self, dir: &str) -> Result<Vec<ListedFile>> {
        let key = self.object_key(dir)?;
        let objects: Vec<ObjectMeta> = self.run("list", dir, async {
            self.client.list(Some(&key)).take(MAX_FILES + 1).try_collect().await
        })?;
        if objects.len() > MAX_FILES {
            return Err(too_many_files());
        }
        let as_file = |object: ObjectMeta| {
            let path = object.location.as_ref().strip_prefix(&self.settings.prefix)?.to_owned();
            Some(ListedFile { path, size: object.size, version: object.last_modified.to_string() })
        };
        Ok(objects.into_iter().filter_map(as_file).collect())
    }

    fn exists(&self, path: &str) -> Result<bool> {
        let key = self.object_key(path)?;
        self.run("look for", path, async {
            match self.client.head(&key).await {
                Ok(_) => Ok(true),
                Err(object_store::Error::NotFound { .. }) => Ok(false),
                Err(error) => Err(error),
            }
        })
    }

    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        let key = self.object_key(path)?;
        let bytes = self.run("read", path, self.client.get_range(&key, range.clone()))?;
        if bytes.len() as u64 != range.end - range.start {
            let message = format!("cannot read {path}: it is shorter than was listed");
            return Err(Error::failed(message));
        }
        self.traffic.count_received(&bytes);
        Ok(bytes)
    }

    fn read_all(&self, path: &str, limit: u64) -> Result<Option<Bytes>> {
        let key = self.object_key(path)?;
        let bytes = self.run("read", path, async {
            let answer = self.client.get(&key).await?;
            if answer.meta.size > limit {
                return Ok(None);
            }
            Ok(Some(answer.bytes().await?))
        })?;
        if let Some(bytes) = &bytes {
            self.traffic.count_received(bytes);
        }
        Ok(bytes)
    }

    fn write(&self, path: &str, bytes: Bytes) -> Result<()> {
        let client = self.client_for_upload(bytes.len())?;
        let key = self.object_key(path)?;
        self.run("write", path, put_object(client, &key, &bytes))?;
        self.traffic.count_sent(&bytes);
        Ok(())
    }

    fn delete(&self, path: &str) -> Result<()> {
        let key = self.object_key(path)?;
        self.run("delete", path, self.client.delete(&key))
    }

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }
}

/// Either way is atomic: S3 shows an object only once its one request, or its last, has succeeded.
async fn put_object(client: &AmazonS3, key: &Path, bytes: &Bytes) -> object_store::Result<()> {
    if bytes.len() <= PART_BYTES {
        client.put(key, bytes.clone().into()).await?;
        return Ok(());
    }
    let mut upload = client.put_multipart(key).await?;
    let outcome = put_parts(&mut *upload, bytes).await;
    if outcome.is_err() {
        // The parts would otherwise be billed for. The first error is the one worth telling.
        _ = tokio::time::timeout(S3Timeouts::UPLOAD.connect, upload.abort()).await;
    }
    outcome
}

/// Sends all the parts at once, and then completes the upload.
async fn put_parts(upload: &mut dyn MultipartUpload, bytes: &Bytes) -> object_store::Result<()> {
    let mut requests = Vec::new();
    for part in bytes.chunks(PART_BYTES) {
        requests.push(upload.put_part(bytes.slice_ref(part).into()));
    }
    try_join_all(requests).await?;
    upload.complete().await?;
    Ok(())
}
