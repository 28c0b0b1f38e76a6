//! A remote in an S3 bucket. Each call blocks on its own request, and tries that again if need be.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use nix::errno::Errno;
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;

use super::contract::{Backend, ListedFile, MAX_FILES, Traffic, too_many_files};
use super::retry::{Backoff, Patience};
use super::s3_client::{Silence, explain, new_client, setback_of, timed_out};
use super::s3_settings::S3Settings;
use crate::error::{Error, Result};

const PARALLEL_WRITES: usize = 4;
/// An upload that takes longer than this, and a second for each [`UPLOAD_BYTES_A_SECOND`], is taken
/// to have stalled. Each time that one has, all later ones get twice as long.
const UPLOAD_GRACE: Duration = Duration::from_secs(20);
const UPLOAD_BYTES_A_SECOND: u64 = 256 << 10;
const MAX_UPLOAD_DOUBLINGS: u32 = 6;

pub(super) struct S3Backend {
    client: AmazonS3,
    /// The server is silent until it has all of an upload, so this one does not mind silence.
    upload_client: OnceLock<Result<AmazonS3>>,
    upload_doublings: AtomicU32,
    runtime: Runtime,
    settings: S3Settings,
    patience: Patience,
    traffic: Traffic,
}

impl S3Backend {
    pub fn new(settings: S3Settings, patience: Patience) -> Result<Self> {
        // This fails only if the provider is installed already.
        #[allow(
            deprecated,
            reason = "the provider with post-quantum key exchange is a large C build"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        Ok(Self {
            client: new_client(&settings, Silence::Fails(patience))?,
            upload_client: OnceLock::new(),
            upload_doublings: AtomicU32::new(0),
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build()?,
            settings,
            patience,
            traffic: Traffic::default(),
        })
    }

    fn object_key(&self, path: &str) -> Result<Path> {
        Path::parse(format!("{}{path}", self.settings.prefix)).map_err(Error::failed)
    }

    /// Blocks until `request` is done. If it fails, the message starts "cannot `verb` `path`".
    fn run<T>(
        &self,
        verb: &str,
        path: &str,
        mut request: impl AsyncFnMut() -> object_store::Result<T>,
    ) -> Result<T> {
        let mut backoff = Backoff::new(self.patience);
        loop {
            let error = match self.runtime.block_on(request()) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            match backoff.after(setback_of(&error)) {
                Some(pause) => std::thread::sleep(pause),
                None => {
                    let error = explain(&self.settings, &error);
                    return Err(error.during(format!("cannot {verb} {path}")));
                }
            }
        }
    }
}

impl Backend for S3Backend {
    fn list(&self, dir: &str) -> Result<Vec<ListedFile>> {
        let key = self.object_key(dir)?;
        let mut found = Vec::<(Path, u64)>::new();
        self.run("list", dir, async || {
            // Keys come in order, so another try goes on behind the last.
            let mut objects = match found.last() {
                Some((last, _)) => self.client.list_with_offset(Some(&key), last),
                None => self.client.list(Some(&key)),
            };
            while found.len() <= MAX_FILES
                && let Some(object) = objects.next().await.transpose()?
            {
                found.push((object.location, object.size));
            }
            Ok(())
        })?;
        if found.len() > MAX_FILES {
            return Err(too_many_files());
        }
        let as_file = |(key, size): (Path, u64)| {
            let path = key.as_ref().strip_prefix(&self.settings.prefix)?.to_owned();
            Some(ListedFile { path, size })
        };
        Ok(found.into_iter().filter_map(as_file).collect())
    }

    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        let key = self.object_key(path)?;
        let bytes =
            self.run("read", path, async || self.client.get_range(&key, range.clone()).await)?;
        if bytes.len() as u64 != range.end - range.start {
            let message = format!("cannot read {path}: it is shorter than was listed");
            return Err(Error::failed(message));
        }
        self.traffic.count_received(&bytes);
        Ok(bytes)
    }

    fn read_all(&self, path: &str, limit: u64) -> Result<Option<Bytes>> {
        let key = self.object_key(path)?;
        let bytes = self.run("read", path, async || {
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

    /// One request, so that S3 shows the object only once it is whole, and no parts are left over.
    fn write(&self, path: &str, bytes: Bytes) -> Result<()> {
        let made = self.upload_client.get_or_init(|| new_client(&self.settings, Silence::IsFine));
        let client = made.as_ref().map_err(Error::clone)?;
        let key = self.object_key(path)?;
        let usual = UPLOAD_GRACE + Duration::from_secs(bytes.len() as u64 / UPLOAD_BYTES_A_SECOND);
        self.run("write", path, async || {
            let doublings = self.upload_doublings.load(Relaxed);
            let put = client.put(&key, bytes.clone().into());
            tokio::time::timeout(usual * (1 << doublings), put).await.unwrap_or_else(|_| {
                self.upload_doublings.fetch_max(MAX_UPLOAD_DOUBLINGS.min(doublings + 1), Relaxed);
                Err(timed_out())
            })
        })?;
        self.traffic.count_sent(&bytes);
        Ok(())
    }

    fn delete(&self, path: &str) -> Result<()> {
        let key = self.object_key(path)?;
        match self.run("delete", path, async || self.client.delete(&key).await) {
            Err(error) if error.is(Errno::ENOENT) => Ok(()),
            Err(error) if error.is(Errno::EACCES) => Err(error.with_hint(
                "nothing is harmed; `sync` never deletes, but this needs keys that may delete",
            )),
            outcome => outcome,
        }
    }

    fn parallel_writes(&self) -> usize {
        PARALLEL_WRITES
    }

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }
}
