//! The remotes that the repository has used, and the devices that it has heard from.

use crate::error::Result;
use crate::store::{Batch, Durability, Store, Table};

pub(crate) struct KnownPeers<'a>(pub &'a Store);

impl KnownPeers<'_> {
    pub fn has_remote(&self, fingerprint: &str) -> Result<bool> {
        self.has(&format!("remote {fingerprint}"))
    }

    pub fn add_remote(&self, fingerprint: &str) -> Result<()> {
        self.add([format!("remote {fingerprint}")])
    }

    pub fn has_any_remote(&self) -> Result<bool> {
        Ok(self.0.scan(Table::State, b"remote ").next().transpose()?.is_some())
    }

    /// Whether a sync with that remote takes nothing from it.
    pub fn is_send_only(&self, fingerprint: &str) -> Result<bool> {
        self.has(&format!("send-only {fingerprint}"))
    }

    /// It is durable.
    pub fn set_send_only(&self, fingerprint: &str, is_send_only: bool) -> Result<()> {
        let key = format!("send-only {fingerprint}");
        if is_send_only || !self.has(&key)? {
            return self.add(is_send_only.then_some(key));
        }
        let mut batch = Batch::default();
        batch.delete(Table::State, key.as_bytes());
        self.0.write(batch, Durability::PowerLoss)
    }

    pub fn has_device(&self, name: &str) -> Result<bool> {
        self.has(&format!("device {name}"))
    }

    pub fn add_devices<'n>(&self, names: impl Iterator<Item = &'n str>) -> Result<()> {
        self.add(names.map(|name| format!("device {name}")))
    }

    fn has(&self, key: &str) -> Result<bool> {
        Ok(self.0.get_raw(Table::State, key.as_bytes())?.is_some())
    }

    /// It is durable, and writes nothing if all are there.
    fn add(&self, keys: impl IntoIterator<Item = String>) -> Result<()> {
        let mut batch = Batch::default();
        for key in keys {
            if !self.has(&key)? {
                batch.put(Table::State, key.as_bytes(), &[]);
            }
        }
        if batch.is_empty() { Ok(()) } else { self.0.write(batch, Durability::PowerLoss) }
    }
}
