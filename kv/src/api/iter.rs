//! The iterator over a range of keys.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::store::Store;
use crate::bytes::Bytes;
use crate::engine::{Row, Scan};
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
        BothWays(move |direction| {
            Some(self.row(direction)?.map(|row| key::user_part(&row.key).into()))
        })
    }

    /// Each key and value, and the time at which it expires.
    pub fn with_expiry(
        mut self,
    ) -> impl DoubleEndedIterator<Item = Result<(Bytes, Bytes, Option<SystemTime>)>> + Send + use<>
    {
        BothWays(move |direction| {
            Some(self.row(direction)?.and_then(|row| {
                let expiry = row
                    .expires_ms
                    .and_then(|ms| SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(ms)));
                self.pair(row).map(|(key, value)| (key, value, expiry))
            }))
        })
    }

    #[inline]
    fn row(&mut self, direction: Direction) -> Option<Result<Row>> {
        let Some(scan) = &mut self.scan else { return self.refusal.take().map(Err) };
        let row = scan.next(&self.store.engine, direction).transpose();
        if let Some(unread) = &self.unread {
            unread.lock().clone_from(scan.remaining());
        }
        row
    }

    #[inline]
    fn pair(&mut self, row: Row) -> Result<(Bytes, Bytes)> {
        let key = key::user_part(&row.key).into();
        let value = self
            .scan
            .as_ref()
            .map_or(Ok(Bytes::default()), |scan| scan.value(&self.store.engine, row));
        value.inspect_err(|_| self.scan = None).map(|value| (key, value))
    }
}

impl Iterator for Iter {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.row(Direction::Forward)?.and_then(|row| self.pair(row)))
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl DoubleEndedIterator for Iter {
    fn next_back(&mut self) -> Option<Self::Item> {
        Some(self.row(Direction::Backward)?.and_then(|row| self.pair(row)))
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
