//! Stores records as if one by one, but ingests the long stretches of them that are sorted.

use std::time::SystemTime;

use flashblox_kv::{Db, Error, Keyspace, MAX_KEY_BYTES};

/// An ingest takes several syncs, so less than this is faster to insert.
const MIN_INGESTED_BYTES: usize = 1 << 20;

/// A stretch waits in memory, so that it can still be inserted if an ingest lacks room.
const MAX_WAITING_BYTES: usize = 32 << 20;

type Record<'a> = (&'a [u8], &'a [u8], Option<SystemTime>);

pub(crate) struct Loader<'a> {
    db: &'a Db,
    /// Of the records that wait.
    keyspace: Option<Keyspace>,
    bytes: Vec<u8>,
    waiting: Vec<Place>,
    pub(crate) stored: u64,
}

/// Where a record's key starts, where its value does, and where that ends.
struct Place([usize; 3], Option<SystemTime>);

impl<'a> Loader<'a> {
    pub(crate) fn new(db: &'a Db) -> Self {
        Self { db, keyspace: None, bytes: Vec::new(), waiting: Vec::new(), stored: 0 }
    }

    /// A record that the store would refuse is refused by this call, not by a later one.
    pub(crate) fn add(&mut self, keyspace: &Keyspace, record: Record<'_>) -> Result<(), Error> {
        let (key, value, expiry) = record;
        if key.len() > MAX_KEY_BYTES || value.len() > MAX_WAITING_BYTES {
            self.store_waiting()?;
            return insert(keyspace, record).map(|()| self.stored += 1);
        }
        if self.keyspace.as_ref().is_none_or(|current| current.name() != keyspace.name())
            || self.waiting.last().is_some_and(|last| key <= self.record(last).0)
            || self.bytes.len() + size_of_val(&self.waiting[..]) >= MAX_WAITING_BYTES
        {
            self.store_waiting()?;
            self.keyspace = Some(keyspace.clone());
        }
        let start = self.bytes.len();
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.waiting.push(Place([start, start + key.len(), self.bytes.len()], expiry));
        Ok(())
    }

    pub(crate) fn store_waiting(&mut self) -> Result<(), Error> {
        let outcome = self.keyspace.take().map_or(Ok(()), |keyspace| self.store_in(&keyspace));
        self.bytes.clear();
        self.waiting.clear();
        outcome
    }

    fn store_in(&mut self, keyspace: &Keyspace) -> Result<(), Error> {
        if self.bytes.len() >= MIN_INGESTED_BYTES {
            match self.ingest(keyspace) {
                // Inserts keep what fits, and free what they overwrite as they go.
                Err(Error::NoSpace { .. }) => {}
                outcome => return outcome.map(|()| self.stored += self.waiting.len() as u64),
            }
        }
        for place in &self.waiting {
            insert(keyspace, self.record(place))?;
            self.stored += 1;
        }
        Ok(())
    }

    fn ingest(&self, keyspace: &Keyspace) -> Result<(), Error> {
        let mut ingestion = self.db.ingestion();
        for (key, value, expiry) in self.waiting.iter().map(|place| self.record(place)) {
            match expiry {
                Some(expiry) => ingestion.insert_with_expiry(keyspace, key, value, expiry)?,
                None => ingestion.insert(keyspace, key, value)?,
            }
        }
        ingestion.commit()
    }

    fn record(&self, &Place([start, middle, end], expiry): &Place) -> Record<'_> {
        (&self.bytes[start..middle], &self.bytes[middle..end], expiry)
    }
}

fn insert(keyspace: &Keyspace, (key, value, expiry): Record<'_>) -> Result<(), Error> {
    match expiry {
        Some(expiry) => keyspace.insert_with_expiry(key, value, expiry),
        None => keyspace.insert(key, value),
    }
}
