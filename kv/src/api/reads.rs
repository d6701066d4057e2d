//! The reads that keyspaces, snapshots and transactions have in common.

use super::{Iter, Keyspace, Snapshot, Transaction};
use crate::bytes::Bytes;
use crate::error::Result;
use crate::key::Span;

/// Which state of the store is read.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    Newest,
    Snapshot(&'a Snapshot),
    Transaction(&'a Transaction),
}

/// One keyspace in one state.
#[derive(Clone, Copy)]
pub(super) struct Reads<'a> {
    pub(super) keyspace: &'a Keyspace,
    pub(super) source: Source<'a>,
}

impl Reads<'_> {
    #[inline(always)]
    pub(super) fn get(self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.source {
            Source::Newest => self.keyspace.get_bytes(key),
            Source::Snapshot(snapshot) => snapshot.get_bytes(self.keyspace, key),
            Source::Transaction(transaction) => transaction.get_bytes(self.keyspace, key),
        }
    }

    pub(super) fn contains_key(self, key: &[u8]) -> Result<bool> {
        match self.source {
            Source::Newest => self.keyspace.has(key),
            Source::Snapshot(snapshot) => snapshot.has(self.keyspace, key),
            Source::Transaction(transaction) => transaction.has(self.keyspace, key),
        }
    }

    #[inline(always)]
    pub(super) fn scan(self, span: Span) -> Iter {
        match self.source {
            Source::Newest => self.keyspace.scan(span),
            Source::Snapshot(snapshot) => snapshot.scan(self.keyspace, span, None),
            Source::Transaction(transaction) => transaction.scan(self.keyspace, span),
        }
    }

    pub(super) fn iter(self) -> Iter {
        self.scan(self.keyspace.range_span(&..))
    }

    pub(super) fn len(self) -> Result<u64> {
        self.iter().try_count()
    }

    pub(super) fn is_empty(self) -> Result<bool> {
        self.iter().count_up_to(1).map(|count| count == 0)
    }

    pub(super) fn estimated_len(self) -> u64 {
        if !self.keyspace.store.engine.process.is_current() {
            return 0;
        }
        self.with_snapshot(|snapshot| snapshot.estimate_keys(self.keyspace))
    }

    /// Gives `read` a source that no other write changes.
    pub(super) fn at_one_moment<T>(self, read: impl FnOnce(Reads<'_>) -> Result<T>) -> Result<T> {
        self.with_snapshot(|snapshot| {
            snapshot.check_has(self.keyspace)?;
            match self.source {
                Source::Newest => read(Reads { source: Source::Snapshot(snapshot), ..self }),
                _ => read(self),
            }
        })
    }

    fn with_snapshot<T>(self, read: impl FnOnce(&Snapshot) -> T) -> T {
        match self.source {
            Source::Newest => read(&Snapshot::new(self.keyspace.store.clone())),
            Source::Snapshot(snapshot) => read(snapshot),
            Source::Transaction(transaction) => read(&transaction.snapshot),
        }
    }
}

/// The public read methods of a type that has a method `reads`. Given a name, they and it take
/// the keyspace as an argument of that name.
macro_rules! read_methods {
    ($($keyspace:ident)?) => {
        /// The value of `key`.
        #[inline]
        pub fn get(&self, $($keyspace: &Keyspace,)? key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
            self.reads($($keyspace)?).get(key.as_ref())
        }

        /// The value of each key, in the order given, and all from one moment.
        pub fn get_many(
            &self,
            $($keyspace: &Keyspace,)?
            keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
        ) -> Result<Vec<Option<Bytes>>> {
            self.reads($($keyspace)?)
                .at_one_moment(|reads| keys.into_iter().map(|key| reads.get(key.as_ref())).collect())
        }

        /// Whether `key` has a value. This reads no large value.
        pub fn contains_key(&self, $($keyspace: &Keyspace,)? key: impl AsRef<[u8]>) -> Result<bool> {
            self.reads($($keyspace)?).contains_key(key.as_ref())
        }

        /// The entries in `range`, in key order.
        pub fn range(&self, $($keyspace: &Keyspace,)? range: impl KeyRange) -> Iter {
            let reads = self.reads($($keyspace)?);
            reads.scan(reads.keyspace.range_span(&range))
        }

        /// The entries whose keys start with `prefix`.
        pub fn prefix(&self, $($keyspace: &Keyspace,)? prefix: impl AsRef<[u8]>) -> Iter {
            let reads = self.reads($($keyspace)?);
            reads.scan(reads.keyspace.prefix_span(prefix.as_ref()))
        }

        /// All entries of the keyspace.
        pub fn iter(&self, $($keyspace: &Keyspace)?) -> Iter {
            self.reads($($keyspace)?).iter()
        }

        /// The entry with the least key.
        pub fn first_key_value(&self, $($keyspace: &Keyspace)?) -> Result<Option<(Bytes, Bytes)>> {
            self.iter($($keyspace)?).next().transpose()
        }

        /// The entry with the greatest key.
        pub fn last_key_value(&self, $($keyspace: &Keyspace)?) -> Result<Option<(Bytes, Bytes)>> {
            self.iter($($keyspace)?).next_back().transpose()
        }

        /// The exact number of keys. This walks over all of them, but reads no large value.
        pub fn len(&self, $($keyspace: &Keyspace)?) -> Result<u64> {
            self.reads($($keyspace)?).len()
        }

        /// Whether there is no key.
        pub fn is_empty(&self, $($keyspace: &Keyspace)?) -> Result<bool> {
            self.reads($($keyspace)?).is_empty()
        }

        /// About the number of keys, from a sample of fixed size.
        ///
        /// It is within a fifth after a load, and coarser while most stored entries are overwritten,
        /// removed or expired. A transaction's own writes are not counted, and it causes no conflict.
        pub fn estimated_len(&self, $($keyspace: &Keyspace)?) -> u64 {
            self.reads($($keyspace)?).estimated_len()
        }
    };
}

pub(super) use read_methods;
