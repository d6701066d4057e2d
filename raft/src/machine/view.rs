//! Reads of the replicated state.

use std::fmt;

use flashblox_kv::{Bytes, Db, KeyRange, Keyspace, Snapshot};

use super::layout::{APPLIED, Applied, DATA, EXPIRY, Path};
use crate::error::Result;
use crate::keys::{Span, check_key};
use crate::record;

/// The replicated store after one log entry. Expiry is judged by that entry's time.
///
/// Its calls block as the store's do, so give long scans to the runtime's blocking pool. While it
/// lives it keeps the store open, and holds blocks as a [`Snapshot`] does.
#[derive(Clone)]
pub struct View {
    snapshot: Snapshot,
    state: Keyspace,
}

impl View {
    pub(super) fn new(db: &Db, state: &Keyspace) -> View {
        View { snapshot: db.snapshot(), state: state.clone() }
    }

    /// The value of `key`.
    pub fn get(&self, keyspace: &str, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        check_key(keyspace, key.as_ref())?;
        let path = Path::new(keyspace, key.as_ref());
        if self.has_expired(&path)? {
            return Ok(None);
        }
        Ok(self.snapshot.get(&self.state, path.under(DATA))?)
    }

    /// The keys in `range` and their values, from either end.
    pub fn range<R: KeyRange>(
        &self,
        keyspace: &str,
        range: R,
    ) -> impl DoubleEndedIterator<Item = Result<(Bytes, Bytes)>> + Send + use<R> {
        self.scan(keyspace, Span::of_range(range))
    }

    /// The keys that start with `prefix` and their values, from either end.
    pub fn prefix<P: AsRef<[u8]>>(
        &self,
        keyspace: &str,
        prefix: P,
    ) -> impl DoubleEndedIterator<Item = Result<(Bytes, Bytes)>> + Send + use<P> {
        self.scan(keyspace, Span::of_prefix(prefix.as_ref()))
    }

    fn scan(
        &self,
        keyspace: &str,
        span: Span,
    ) -> impl DoubleEndedIterator<Item = Result<(Bytes, Bytes)>> + Send + use<> {
        let pairs = check_key(keyspace, &[]).map(|()| {
            let [start, end] = Path::range(keyspace, &span.start, span.end.as_deref());
            self.snapshot.range(&self.state, start.under(DATA)..end.under(DATA))
        });
        let refusal = pairs.as_ref().err().cloned().map(Err);
        let (view, key_start) = (self.clone(), 2 + keyspace.len());
        let unexpired = move |pair: flashblox_kv::Result<(Bytes, Bytes)>| -> Result<_> {
            let (key, value) = pair?;
            let is_live = !view.has_expired(&Path(key[1..].to_vec()))?;
            Ok(is_live.then(|| (Bytes::from(&key[key_start..]), value)))
        };
        let pairs = pairs.into_iter().flatten().filter_map(move |pair| unexpired(pair).transpose());
        refusal.into_iter().chain(pairs)
    }

    /// The names of the keyspaces that have keys, in order.
    pub fn keyspace_names(&self) -> Result<Vec<String>> {
        let (mut names, mut start) = (Vec::new(), vec![DATA, 1]);
        while let Some(key) = self.snapshot.range(&self.state, start..vec![DATA + 1]).keys().next()
        {
            let key = key?;
            let name = key.get(2..2 + usize::from(key[1])).and_then(|it| str::from_utf8(it).ok());
            let name =
                name.ok_or_else(|| crate::Error::cannot("decode a key", "it has no name"))?;
            if self.range(name, ..).next().transpose()?.is_some() {
                names.push(name.to_owned());
            }
            start = Path::range(name, &[], None)[1].under(DATA);
        }
        names.sort();
        Ok(names)
    }

    fn applied(&self) -> Result<Applied> {
        let stored = self.snapshot.get(&self.state, APPLIED)?;
        stored.map_or(Ok(Applied::default()), |it| record::decode(&it, "the applied position"))
    }

    fn has_expired(&self, path: &Path) -> Result<bool> {
        let Some(expiry) = self.snapshot.get(&self.state, path.under(EXPIRY))? else {
            return Ok(false);
        };
        Ok(record::split_number(&expiry, "an expiry")?.0 <= self.applied()?.time_ms)
    }
}

impl fmt::Debug for View {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("View").field("snapshot", &self.snapshot).finish_non_exhaustive()
    }
}
