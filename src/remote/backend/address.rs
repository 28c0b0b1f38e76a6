//! Where a remote is, and which backend reaches it. No other file here tells backends apart.

use std::ffi::OsString;
use std::fmt;
use std::fs::File;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::contract::Backend;
use super::folder::FolderBackend;
use super::retry::Patience;
use super::s3::S3Backend;
use super::s3_settings::S3Settings;
use super::sftp::SftpBackend;
use super::ssh::SftpAddress;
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
        let backend = Arc::new(S3Backend::new(settings.clone(), Patience::Command)?);
        Ok(Self { address: RemoteAddress::S3(settings), backend })
    }

    /// `stream` leads to the SFTP server of `address`.
    pub fn sftp(address: SftpAddress, stream: UnixStream) -> Result<Self> {
        let backend = Arc::new(SftpBackend::over(address.clone(), stream)?);
        Ok(Self { address: RemoteAddress::Sftp(address), backend })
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
    Sftp(SftpAddress),
}

impl RemoteAddress {
    /// `path` is absolute and free of symlinks, and need not exist.
    pub fn of_folder(path: &Path) -> Self {
        Self::Folder(path.into())
    }

    /// A backend that needs no user to ask, for a lazy clone.
    ///
    /// This is called with a lock held, and must not itself wait for the remote.
    pub(in crate::remote) fn connect(&self, patience: Patience) -> Result<Arc<dyn Backend>> {
        Ok(match self {
            Self::Folder(path) => Arc::new(FolderBackend::from_path(PathBuf::from(path))),
            Self::S3(settings) => Arc::new(S3Backend::new(settings.clone(), patience)?),
            Self::Sftp(address) => Arc::new(SftpBackend::unattended(address.clone(), patience)?),
        })
    }

    /// Whether `connect` has a program run that the address names.
    pub fn runs_a_program(&self) -> bool {
        matches!(self, Self::Sftp(_))
    }

    /// A file name that is the same for the same place, whatever the credentials.
    pub fn fingerprint(&self) -> String {
        match self {
            Self::Folder(path) => fingerprint(&[path.as_encoded_bytes()]),
            Self::S3(S3Settings { endpoint, bucket, prefix, .. }) => {
                let endpoint = endpoint.as_deref().unwrap_or_default();
                fingerprint(&[endpoint.as_bytes(), bucket.as_bytes(), prefix.as_bytes()])
            }
            Self::Sftp(address) => fingerprint(&[address.to_string().as_bytes()]),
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
            Self::Sftp(address) => address.fmt(f),
        }
    }
}
