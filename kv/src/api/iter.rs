//! The iterator over a range of keys.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::store::Store;
use crate::bytes::Bytes;
use crate::engine::{Engine, Row, Scan};
use crate::error::{Error, Result};
use crate::key::{self, Direction, Span};

/// Keys and values in key order, from either end. It sees the store as it was when it was made.
///
/// After an error it yields nothing more.
#[must_use = "iterators are lazy"]
pub struct Iter {
    scan: Option<Scan>,
    /// Why there is no scan, until that has been yielded.
    refusal: Option<Error>,
    /// Tells a transaction which keys have not been read.
    pub(super) unread: Option<Arc<Mutex<Span>>>,
    /// Last, so that the store closes after the scan has let go of its blocks.
    store: Arc<Store>,
}

impl Iter {
    pub(super) fn new(store: Arc<Store>, scan: Result<Scan>) -> Iter {
        let (scan, refusal) =
            scan.map_or_else(|error| (None, Some(error)), |scan| (Some(scan), None));
        Iter { scan, refusal, unread: None, store }
    }

    /// Only the keys. This reads no large value.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = flashblox_kv::Db::open(dir.path().join("app.blox"))?;
    /// db.insert("film", vec![0; 1 << 20])?;
    /// assert_eq!(db.iter().keys().collect::<Result<Vec<_>, _>>()?, ["film"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn keys(mut self) -> impl DoubleEndedIterator<Item = Result<Bytes>> + Send + use<> {
        if let Some(scan) = &mut self.scan {
            scan.wants_values = false;
        }
        BothWays(move |direction| self.step(direction, |_, row| Ok(key::user_part(row.key).into())))
    }

    /// Each key and value, and the time at which it expires.
    pub fn with_expiry(
        mut self,
    ) -> impl DoubleEndedIterator<Item = Result<(Bytes, Bytes, Option<SystemTime>)>> + Send + use<>
    {
        BothWays(move |direction| {
            self.step(direction, |engine, row| {
                let at = |ms| SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(ms));
                pair(engine, row).map(|(key, value)| (key, value, row.expires_ms.and_then(at)))
            })
        })
    }

    /// What `read` makes of the next row.
    #[inline]
    fn step<T>(
        &mut self,
        direction: Direction,
        read: impl FnOnce(&Engine, &Row<'_>) -> Result<T>,
    ) -> Option<Result<T>> {
        let Some(scan) = &mut self.scan else { return self.refusal.take().map(Err) };
        let engine = &self.store.engine;
        let row = scan.next(engine, direction).transpose();
        let item = row.map(|row| row.and_then(|row| read(engine, &row)));
        if let Some(unread) = &self.unread {
            *unread.lock() = scan.remaining();
        }
        if matches!(item, Some(Err(_))) {
            self.scan = None;
        }
        item
    }
}

#[inline]
fn pair(engine: &Engine, row: &Row<'_>) -> Result<(Bytes, Bytes)> {
    Ok((key::user_part(row.key).into(), row.value(engine)?))
}

impl Iterator for Iter {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(Direction::Forward, pair)
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl DoubleEndedIterator for Iter {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(Direction::Backward, pair)
    }
}

impl FusedIterator for Iter {}

impl fmt::Debug for Iter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Iter").finish_non_exhaustive()
    }
}

/// `iter::from_fn` with two ends.
struct BothWays<F>(F);

impl<T, F: FnMut(Direction) -> Option<T>> Iterator for BothWays<F> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0(Direction::Forward)
    }
}

impl<T, F: FnMut(Direction) -> Option<T>> DoubleEndedIterator for BothWays<F> {
    fn next_back(&mut self) -> Option<T> {
        self.0(Direction::Backward)
    }
}
