//! Records of damage that recovery stepped over, and that no later check could find again.

use super::open::Store;
use super::tables::{Batch, Durability, Table};
use crate::error::Result;
use crate::object::Time;

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// A loss that the user has to hear of.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Incident {
    /// Nanoseconds since 1970, big-endian.
    key: Vec<u8>,
    pub time: Time,
    pub description: String,
}

impl Incident {
    /// One that has just come to light. It is logged, and not yet stored.
    pub fn new(description: String) -> Self {
        tracing::error!("{description}");
        let key = (Time::now().as_nanos() as u64).to_be_bytes();
        Self::of_row(key.to_vec(), description)
    }

    fn of_row(key: Vec<u8>, description: String) -> Self {
        let nanos = key.first_chunk().copied().map_or(0, u64::from_be_bytes);
        Self { key, time: Time::from_secs((nanos / NANOS_PER_SECOND) as i64), description }
    }

    pub fn add_to(&self, batch: &mut Batch) {
        batch.put(Table::Incidents, &self.key, self.description.as_bytes());
    }

    pub fn save(&self, store: &Store) -> Result<()> {
        let mut batch = Batch::default();
        self.add_to(&mut batch);
        store.write(batch, Durability::PowerLoss)
    }

    /// Those that have been stored and not acknowledged, oldest first.
    pub fn stored(store: &Store) -> impl Iterator<Item = Result<Self>> + use<> {
        store.scan(Table::Incidents, &[]).map(|row| {
            let (key, description) = row?;
            Ok(Self::of_row(key, String::from_utf8_lossy(&description).into()))
        })
    }

    /// Deletes the records of these.
    pub fn acknowledge(store: &Store, incidents: &[Self]) -> Result<()> {
        let mut batch = Batch::default();
        for incident in incidents {
            batch.delete(Table::Incidents, &incident.key);
        }
        store.write(batch, Durability::PowerLoss)
    }
}
