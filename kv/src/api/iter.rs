//! The iterator over a range of keys.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::store::Store;
use crate::bytes::Bytes;
use crate::engine::{Engine, Row, Scan};
use crate::error::{Error, Result};
use crate::key::{self, Direction, Span};
use crate::value;

/// Keys and values in key order, from either end. It sees the store as it was when it was made.
///
/// After an error it yields nothing more.
#[must_use = "iterators are lazy"]
pub struct Iter {
    scan: Option<Scan>,
    /// Why there is no scan, until that has been yielded.
    refusal: Option<Error>,
    /// The keys that it was made for. No seek leaves them.
    range: Span,
    /// Tells a transaction which keys have been read.
    pub(super) trail: Option<Arc<Mutex<Trail>>>,
    /// Last, so that the store closes after the scan has let go of its blocks.
    store: Arc<Store>,
}

impl Iter {
    pub(super) fn new(store: Arc<Store>, scan: Result<Scan>) -> Iter {
        let (mut scan, refusal) =
            scan.map_or_else(|error| (None, Some(error)), |scan| (Some(scan), None));
        let range = scan.as_mut().map_or_else(Span::everything, Scan::remaining);
        Iter { scan, refusal, range, trail: None, store }
    }

    /// Starts over with the keys of its range from `key` on, also if it had reached its end, but not
    /// after an error. It still sees the store as it was when it was made.
    ///
    /// ```
    /// # let db = flashblox_kv::Db::in_memory()?;
    /// for key in ["a", "c", "e"] {
    ///     db.insert(key, "")?;
    /// }
    /// let mut entries = db.iter();
    /// entries.seek("d");
    /// assert_eq!(entries.next().unwrap()?.0, "e");
    /// entries.seek_back("d");
    /// assert_eq!(entries.next_back().unwrap()?.0, "c");
    /// # Ok::<(), flashblox_kv::Error>(())
    /// ```
    pub fn seek(&mut self, key: impl AsRef<[u8]>) {
        let keyspace = key::keyspace_of(&self.range.start);
        self.restart_within(Span::of_bounds(keyspace, Included(key.as_ref()), Unbounded));
    }

    /// Starts over with the keys of its range up to and including `key`, for `next_back` to walk.
    pub fn seek_back(&mut self, key: impl AsRef<[u8]>) {
        let keyspace = key::keyspace_of(&self.range.start);
        self.restart_within(Span::of_bounds(keyspace, Unbounded, Included(key.as_ref())));
    }

    pub(super) fn restart_within(&mut self, Span { start, end }: Span) {
        let Some(scan) = self.scan.as_mut().filter(|_| !self.range.is_empty()) else { return };
        let span = Span {
            start: start.max(self.range.start.clone()),
            end: end.min(self.range.end.clone()),
        };
        if let Some(trail) = &self.trail {
            trail.lock().restart(span.clone());
        }
        scan.restart(span);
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
        self.skip_values();
        BothWays(move |direction| self.step(direction, |_, row| Ok(key::user_part(row.key).into())))
    }

    /// Only the values, in the order of their keys.
    pub fn values(mut self) -> impl DoubleEndedIterator<Item = Result<Bytes>> + Send + use<> {
        BothWays(move |direction| self.step(direction, |engine, row| row.value(engine)))
    }

    /// Each key and value, and the time at which it expires.
    pub fn with_expiry(
        mut self,
    ) -> impl DoubleEndedIterator<Item = Result<(Bytes, Bytes, Option<SystemTime>)>> + Send + use<>
    {
        BothWays(move |direction| {
            self.step(direction, |engine, row| {
                let expiry = row.expires_ms.and_then(value::expiry_time);
                pair(engine, row).map(|(key, value)| (key, value, expiry))
            })
        })
    }

    /// How many entries are left. This reads no large value, and where `count` would take an error
    /// for an entry, it fails.
    pub fn try_count(self) -> Result<u64> {
        self.count_up_to(u64::MAX)
    }

    pub(super) fn count_up_to(mut self, limit: u64) -> Result<u64> {
        self.skip_values();
        let mut count = 0;
        while count < limit && self.step(Direction::Forward, |_, _| Ok(())).transpose()?.is_some() {
            count += 1;
        }
        Ok(count)
    }

    fn skip_values(&mut self) {
        if let Some(scan) = &mut self.scan {
            scan.wants_values = false;
        }
    }

    #[inline(never)]
    fn next_pair(&mut self, direction: Direction) -> Option<Result<(Bytes, Bytes)>> {
        if let (Some(scan), None) = (&mut self.scan, &self.trail)
            && let Some((key, value)) = scan.next_plain(&self.store.engine, direction)
        {
            let value = Bytes::from(value);
            return Some(Ok((key.user_part(), value)));
        }
        self.step(direction, pair)
    }

    /// What `read` makes of the next row.
    #[inline(never)]
    fn step<T>(
        &mut self,
        direction: Direction,
        read: impl FnOnce(&Engine, &Row<'_>) -> Result<T>,
    ) -> Option<Result<T>> {
        let Some(scan) = &mut self.scan else { return self.refusal.take().map(Err) };
        let engine = &self.store.engine;
        let row = scan.next(engine, direction).transpose();
        let item = row.map(|row| row.and_then(|row| read(engine, &row)));
        if let Some(trail) = &self.trail {
            trail.lock().unread = scan.remaining();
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

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self.scan.as_mut().and_then(|scan| scan.next_in_block(&self.store.engine)) {
            Some(pair) => Some(Ok(pair)),
            None => self.next_pair(Direction::Forward),
        }
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl DoubleEndedIterator for Iter {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.next_pair(Direction::Backward)
    }
}

impl FusedIterator for Iter {}

impl fmt::Debug for Iter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Iter").finish_non_exhaustive()
    }
}

/// The keys that an iterator has passed over, whether or not they had values.
pub(super) struct Trail {
    /// What was read before the last seek.
    earlier: Vec<Span>,
    /// The span since then, and the middle part of it that neither end has reached.
    span: Span,
    unread: Span,
}

impl Trail {
    pub(super) fn new(span: Span) -> Trail {
        Trail { earlier: Vec::new(), unread: span.clone(), span }
    }

    pub(super) fn spans_read(&self) -> Vec<Span> {
        self.earlier.iter().cloned().chain(self.read_ends()).collect()
    }

    fn restart(&mut self, span: Span) {
        self.earlier.extend(self.read_ends());
        (self.unread, self.span) = (span.clone(), span);
    }

    fn read_ends(&self) -> impl Iterator<Item = Span> + use<> {
        let front = Span { start: self.span.start.clone(), end: self.unread.start.clone() };
        let back = Span { start: self.unread.end.clone(), end: self.span.end.clone() };
        [front, back].into_iter().filter(|span| !span.is_empty())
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
