//! Where a remote is, and which backend reaches it. No other file here tells backends apart.

use std::ffi::OsString;
use std::fmt;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::contract::Backend;
use super::folder::FolderBackend;
use super::s3::S3Backend;
use super::s3_client::S3Timeouts;
use super::s3_settings::S3Settings;
use crate::error::Result;
use crate::paths::path_to;
use crate::remote::fingerprint::fingerprint;

/// A remote that the user named, ready to be read and written.
pub(crate) struct Location {
    pub(in crate::remote) address: RemoteAddress,
    pub(in crate::remote) backend: Arc<dyn Backend>,
}

impl Location {
    pub fn folder(handle: File) -> Self {
        let address = RemoteAddress::Folder(path_to(&handle).into());
        Self { address, backend: Arc::new(FolderBackend::from_handle(handle)) }
    }

    pub fn bucket(settings: S3Settings) -> Result<Self> {
        let backend = Arc::new(S3Backend::new(settings.clone(), S3Timeouts::COMMAND)?);
        Ok(Self { address: RemoteAddress::S3(settings), backend })
    }
}

/// All that it takes to reach a remote again later, credentials included.
///
/// Lazy clones store it in `lazy/origin.json`, so the names of variants and fields are fixed.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RemoteAddress {
    Folder(OsString),
    S3(S3Settings),
}

impl RemoteAddress {
    /// The backend for a lazy clone's reads. A program waits for each, so it gives up early.
    ///
    /// This is called with a lock held, and must not itself wait for the remote.
    pub fn connect_for_reads(&self) -> Result<Arc<dyn Backend>> {
        Ok(match self {
            Self::Folder(path) => Arc::new(FolderBackend::from_path(PathBuf::from(path))),
            Self::S3(settings) => {
                Arc::new(S3Backend::new(settings.clone(), S3Timeouts::LAZY_READ)?)
            }
        })
    }

    /// A file name that is the same for the same place, whatever the credentials.
    pub fn fingerprint(&self) -> String {
        match self {
            Self::Folder(path) => fingerprint(&[path.as_encoded_bytes()]),
            Self::S3(S3Settings { endpoint, bucket, prefix, .. }) => {
                let endpoint = endpoint.as_deref().unwrap_or_default();
                fingerprint(&[endpoint.as_bytes(), bucket.as_bytes(), prefix.as_bytes()])
            }
        }
    }
}

/// For messages, so it shows no credentials.
impl fmt::Display for RemoteAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::S3(S3Settings { bucket, prefix, .. }) => {
                write!(f, "s3://{bucket}/{}", prefix.trim_end_matches('/'))
            }
        }
    }
}
