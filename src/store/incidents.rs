//! Records of damage that recovery stepped over, and that no later check could find again.

use super::database::Durability;
use super::shared::Shared;
use super::tables::{Batch, Scan, Table};
use crate::error::Result;
use crate::object::Time;

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// Damage that recovery stepped over.
pub(crate) struct Incident {
    /// Nanoseconds since 1970, big-endian.
    key: Vec<u8>,
    pub time: Time,
    pub description: String,
}

/// Logs an incident, and stores it if it can. Recovery goes on either way.
pub(super) fn record(shared: &Shared, description: &str) {
    tracing::error!("{description}");
    let key = (Time::now().as_nanos() as u64).to_be_bytes();
    let mut batch = Batch::default();
    batch.put(Table::Incidents, &key, description.as_bytes());
    if let Err(error) = shared.write_rows(batch, Durability::PowerLoss) {
        tracing::error!("cannot record that: {error}");
    }
}

/// Oldest first.
pub(super) fn list(shared: &Shared) -> impl Iterator<Item = Result<Incident>> {
    Scan::new(&shared.database, Table::Incidents, &[]).map(|row| {
        let (key, description) = row?;
        let nanos = key.first_chunk().copied().map_or(0, u64::from_be_bytes);
        let time = Time::from_secs((nanos / NANOS_PER_SECOND) as i64);
        Ok(Incident { key, time, description: String::from_utf8_lossy(&description).into() })
    })
}

pub(super) fn delete(shared: &Shared, incidents: &[Incident]) -> Result<()> {
    let mut batch = Batch::default();
    for incident in incidents {
        batch.delete(Table::Incidents, &incident.key);
    }
    shared.write_rows(batch, Durability::PowerLoss)
}
