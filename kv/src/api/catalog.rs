//! The list of keyspaces. It is kept in keyspace 0, so it changes through the log like any data.
//!
//! The key is a keyspace's name, and the value its number, its compression and, for a typed table,
//! its type. The empty key holds the next number:
//! numbers are never used twice, so a dropped keyspace's keys cannot come back.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use flashblox::Lock;

use crate::codec::{Decoder, Sink};
use crate::commit::{Commit, Storing};
use crate::engine::{Engine, ReadView, Scan};
use crate::error::{Error, Result};
use crate::key::{self, Direction, Span};

/// The name of the keyspace that every store has, and that [`Db`](crate::Db) derefs to.
pub const DEFAULT_KEYSPACE: &str = "default";

pub(super) const CATALOG_ID: u32 = 0;
pub(super) const DEFAULT_ID: u32 = 1;
const MAX_NAME_BYTES: usize = 255;

pub(super) struct KeyspaceState {
    pub(super) id: u32,
    pub(super) name: String,
    compress: AtomicBool,
    dropped: AtomicBool,
    table_type: OnceLock<TableType>,
}

/// The names of a typed table's key type and codec. A build without such tables keeps them too.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct TableType {
    pub(super) key: String,
    pub(super) codec: String,
}

impl fmt::Display for TableType {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "keys of type {} and values in {}", self.key, self.codec)
    }
}

impl KeyspaceState {
    fn new(id: u32, name: &str, compress: bool) -> Arc<Self> {
        Arc::new(KeyspaceState {
            id,
            name: name.into(),
            compress: compress.into(),
            dropped: false.into(),
            table_type: OnceLock::new(),
        })
    }

    pub(super) fn table_type(&self) -> Option<&TableType> {
        self.table_type.get()
    }

    #[inline]
    pub(super) fn compresses(&self) -> bool {
        self.compress.load(Relaxed)
    }

    #[inline]
    pub(super) fn check_exists(&self) -> Result<()> {
        if self.dropped.load(Relaxed) { Err(not_found(&self.name)) } else { Ok(()) }
    }
}

#[cold]
pub(super) fn not_found(name: &str) -> Error {
    Error::NotFound { what: format!("keyspace {name:?}") }
}

struct Listing {
    by_name: BTreeMap<String, Arc<KeyspaceState>>,
    next_id: u32,
}

pub(super) struct Catalog {
    listing: Lock<Listing>,
    pub(super) default: Arc<KeyspaceState>,
}

impl Catalog {
    pub(super) fn load(engine: &Engine) -> Result<Catalog> {
        let listing = Listing::read(engine, engine.read_view())?;
        let compressed = listing.by_name.values().filter(|state| state.compresses());
        engine.context.compressed_keyspaces.lock().extend(compressed.map(|state| state.id));
        Ok(Catalog {
            default: listing.by_name[DEFAULT_KEYSPACE].clone(),
            listing: Lock::new(listing),
        })
    }

    /// For a follower: takes on the changes that a refresh has brought. Handles stay good.
    pub(super) fn reload(&self, engine: &Engine) -> Result<()> {
        let mut fresh = Listing::read(engine, engine.read_view())?;
        let mut listing = self.listing.lock();
        for (name, old) in &listing.by_name {
            let Some(new) = fresh.by_name.get_mut(name).filter(|new| new.id == old.id) else {
                old.dropped.store(true, Relaxed);
                continue;
            };
            old.compress.store(new.compresses(), Relaxed);
            if let Some(table_type) = new.table_type() {
                old.table_type.get_or_init(|| table_type.clone());
            }
            *new = old.clone();
        }
        let compressed = fresh.by_name.values().filter(|state| state.compresses());
        *engine.context.compressed_keyspaces.lock() = compressed.map(|state| state.id).collect();
        *listing = fresh;
        Ok(())
    }

    pub(super) fn names(&self) -> Vec<String> {
        self.listing.lock().by_name.keys().cloned().collect()
    }

    pub(super) fn names_by_number(&self) -> BTreeMap<u32, String> {
        self.listing.lock().by_name.values().map(|state| (state.id, state.name.clone())).collect()
    }

    pub(super) fn find(&self, name: &str) -> Option<Arc<KeyspaceState>> {
        self.listing.lock().by_name.get(name).cloned()
    }

    /// The keyspaces at `read_view`. Those dropped since are marked so.
    pub(super) fn at(
        &self,
        engine: &Engine,
        read_view: ReadView,
    ) -> Result<Vec<Arc<KeyspaceState>>> {
        let current = |then: Arc<KeyspaceState>| {
            then.dropped.store(true, Relaxed);
            self.find(&then.name).filter(|now| now.id == then.id).unwrap_or(then)
        };
        Ok(Listing::read(engine, read_view)?.by_name.into_values().map(current).collect())
    }

    /// Passes unless the keyspace had been dropped by the time of `read_view`.
    #[inline]
    pub(super) fn check_existed(
        engine: &Engine,
        read_view: &ReadView,
        state: &KeyspaceState,
    ) -> Result<()> {
        if state.check_exists().is_ok() {
            return Ok(());
        }
        let number_under = |name: &str| -> Result<Option<u32>> {
            let record =
                read_view.reader(engine).get(&key::in_keyspace(CATALOG_ID, name.as_bytes()))?;
            Ok(record.and_then(|record| Decoder(&record).u32()))
        };
        let was_yet_to_be_made = number_under("")?.is_none_or(|next_id| next_id <= state.id);
        if was_yet_to_be_made || number_under(&state.name)? == Some(state.id) {
            return Ok(());
        }
        Err(not_found(&state.name))
    }

    /// Finds or makes a keyspace, and sets its compression if one is given. A table type is
    /// stored only if it has none.
    pub(super) fn open(
        &self,
        engine: &Engine,
        name: &str,
        compress: Option<bool>,
        table_type: Option<&TableType>,
    ) -> Result<Arc<KeyspaceState>> {
        engine.check_process()?;
        Error::check_size("keyspace name", name.len(), MAX_NAME_BYTES)?;
        if name.is_empty() {
            return Err(Error::invalid("a keyspace name cannot be empty"));
        }
        let mut listing = self.listing.lock();
        let found = listing.by_name.get(name).cloned();
        let compress = compress.unwrap_or(found.as_ref().is_some_and(|state| state.compresses()));
        let gains_type = |state: &KeyspaceState| {
            table_type.is_some() && state.table_type().is_none() && !engine.is_read_only()
        };
        let state = match found {
            Some(state) if state.compresses() == compress && !gains_type(&state) => {
                return Ok(state);
            }
            Some(state) => state,
            None if engine.is_read_only() => return Err(not_found(name)),
            None => KeyspaceState::new(listing.next_id, name, compress),
        };
        let next_id = listing.next_id.max(state.id + 1);
        if next_id == u32::MAX {
            return Err(Error::invalid("this store has used up its keyspace numbers"));
        }
        let mut commit = Commit::default();
        let mut record = [&state.id.to_le_bytes()[..], &[compress.into()]].concat();
        if let Some(TableType { key, codec }) = state.table_type().or(table_type) {
            record.put_sized(key.as_bytes());
            record.put_sized(codec.as_bytes());
        }
        commit.insert_copy(CATALOG_ID, name.as_bytes(), &record, Storing::default())?;
        commit.insert_copy(CATALOG_ID, b"", &next_id.to_le_bytes(), Storing::default())?;
        engine.write(&commit, || Ok(()))?;

        state.compress.store(compress, Relaxed);
        if let Some(table_type) = table_type {
            state.table_type.get_or_init(|| table_type.clone());
        }
        let mut compressed = engine.context.compressed_keyspaces.lock();
        let _ = if compress { compressed.insert(state.id) } else { compressed.remove(&state.id) };
        listing.next_id = next_id;
        listing.by_name.insert(name.into(), state.clone());
        Ok(state)
    }

    pub(super) fn drop_keyspace(&self, engine: &Engine, name: &str) -> Result<()> {
        engine.check_process()?;
        if name == DEFAULT_KEYSPACE {
            return Err(Error::invalid("the default keyspace cannot be dropped, only cleared"));
        }
        let mut listing = self.listing.lock();
        let state = listing.by_name.get(name).ok_or_else(|| not_found(name))?;
        let mut commit = Commit::default();
        commit.remove(CATALOG_ID, name.as_bytes())?;
        commit.remove_span(&Span::of_prefix(state.id, &[]))?;
        commit.drops_keyspace = true;
        // Writers look at the mark under the writer's lock, so none lands after the removal.
        let mark = || {
            state.dropped.store(true, Relaxed);
            Ok(())
        };
        engine.write(&commit, mark).inspect_err(|_| state.dropped.store(false, Relaxed))?;
        engine.context.compressed_keyspaces.lock().remove(&state.id);
        listing.by_name.remove(name);
        Ok(())
    }
}

impl Listing {
    fn read(engine: &Engine, read_view: ReadView) -> Result<Listing> {
        let by_name =
            [(DEFAULT_KEYSPACE.into(), KeyspaceState::new(DEFAULT_ID, DEFAULT_KEYSPACE, false))];
        let mut listing = Listing { by_name: by_name.into(), next_id: DEFAULT_ID + 1 };
        let mut scan = Scan::new(read_view, Span::of_prefix(CATALOG_ID, &[]), None);
        while let Some(row) = scan.next(engine, Direction::Forward)? {
            let name = key::user_part(row.key);
            let added = listing.add(name, &row.value(engine)?);
            let reason = || format!("the entry \"{}\" is malformed", name.escape_ascii());
            added.ok_or_else(|| Error::damaged("the list of keyspaces", reason()))?;
        }
        Ok(listing)
    }

    fn add(&mut self, name: &[u8], record: &[u8]) -> Option<()> {
        let (name, mut record) = (str::from_utf8(name).ok()?, Decoder(record));
        let id = record.u32().filter(|id| (DEFAULT_ID..u32::MAX).contains(id))?;
        if name.is_empty() {
            self.next_id = id;
        } else {
            let compress = record.byte().filter(|compression| *compression <= 1)? == 1;
            let state = KeyspaceState::new(id, name, compress);
            if !record.0.is_empty() {
                let mut text = || str::from_utf8(record.sized()?).ok().map(String::from);
                state.table_type.set(TableType { key: text()?, codec: text()? }).ok()?;
            }
            self.by_name.insert(name.into(), state);
        }
        Some(())
    }
}
