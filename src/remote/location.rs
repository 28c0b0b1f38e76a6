//! Where a remote is.

use std::ffi::OsString;
use std::fmt;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::folder::Folder;
use super::s3::{Bucket, Patience};
use super::s3_settings::S3Settings;
use super::volume::Volume;
use crate::error::Result;
use crate::paths::path_to;

/// All that it takes to reach a remote again later.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Address {
    Folder(OsString),
    S3(S3Settings),
}

/// A remote that the user named, ready to be read and written.
pub(crate) struct Location {
    pub(super) address: Address,
    pub(super) volume: Arc<dyn Volume>,
}

impl Location {
    pub fn folder(handle: File) -> Self {
        let address = Address::Folder(path_to(&handle).into());
        Self { address, volume: Arc::new(Folder::opened(handle)) }
    }

    pub fn bucket(settings: S3Settings) -> Result<Self> {
        let volume = Arc::new(Bucket::new(settings.clone(), Patience::COMMAND)?);
        Ok(Self { address: Address::S3(settings), volume })
    }
}

impl Address {
    /// For reads that a program is waiting on.
    pub fn reach(&self) -> Result<Arc<dyn Volume>> {
        Ok(match self {
            Self::Folder(path) => Arc::new(Folder::at(PathBuf::from(path))),
            Self::S3(settings) => Arc::new(Bucket::new(settings.clone(), Patience::READER)?),
        })
    }

    /// A file name that is the same for the same place, whatever the credentials.
    pub fn fingerprint(&self) -> String {
        match self {
            Self::Folder(path) => super::fingerprint(&[path.as_encoded_bytes()]),
            Self::S3(S3Settings { endpoint, bucket, prefix, .. }) => {
                let endpoint = endpoint.as_deref().unwrap_or_default();
                super::fingerprint(&[endpoint, bucket, prefix].map(str::as_bytes))
            }
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::S3(S3Settings { bucket, prefix, .. }) => {
                write!(f, "s3://{bucket}/{}", prefix.trim_end_matches('/'))
            }
        }
    }
}
