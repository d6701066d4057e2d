//! Which keys damage affects.

use std::collections::BTreeMap;
use std::fmt;

use super::catalog::Catalog;
use crate::engine::Affected;
use crate::error::{Error, Result};
use crate::key::{self, Span};
use crate::watch::KeySpan;

/// An error lists no more ranges than this.
const MAX_LISTED: usize = 8;

/// A range of one keyspace in which some keys cannot be read. See [`Stats::damage`](crate::Stats).
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = flashblox_kv::Db::open(dir.path().join("app.blox"))?;
/// // Heals the store by giving up the ranges, with any sound keys in them.
/// for damage in db.stats().damage {
///     db.keyspace(&damage.keyspace)?.remove_range(damage.range)?;
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The name of the keyspace.
    pub keyspace: String,
    /// The keys among which some are lost.
    pub range: KeySpan,
    /// What is wrong, and where.
    pub reason: String,
}

impl Damage {
    /// The key, if the range has only one.
    pub fn key(&self) -> Option<&[u8]> {
        self.range.end()?.strip_suffix(&[0]).filter(|key| *key == self.range.start())
    }

    /// Divides `all` among the keyspaces, which are given by number, and puts them in order.
    pub(crate) fn list(all: &[Affected], names: &BTreeMap<u32, String>) -> Vec<Damage> {
        let mut list = Vec::new();
        for Affected { span, cause } in all {
            for (id, name) in names.range(key::keyspace_of(&span.start)..) {
                let whole = Span::of_prefix(*id, &[]);
                let Span { start, end } = span.within(&whole);
                if whole.start >= span.end {
                    break;
                } else if start < end {
                    let end = (end < whole.end).then(|| key::user_part(&end).into());
                    let range = KeySpan { start: key::user_part(&start).into(), end };
                    list.push(Damage { keyspace: name.clone(), range, reason: cause.clone() });
                }
            }
        }
        list.sort_by(|a, b| (&a.keyspace, a.range.start()).cmp(&(&b.keyspace, b.range.start())));
        list
    }
}

/// Passes if nothing is affected.
pub(super) fn check_none(affected: &[Affected], catalog: &Catalog) -> Result<()> {
    let Some(first) = affected.first() else { return Ok(()) };
    let all = Damage::list(affected, &catalog.names_by_number());
    let mut listed: Vec<_> = all.iter().take(MAX_LISTED).map(Damage::to_string).collect();
    listed.extend((all.len() > MAX_LISTED).then(|| format!("and {} more", all.len() - MAX_LISTED)));
    listed.extend(all.is_empty().then(|| first.cause.clone()));
    let place = if all.len() > 1 {
        format!("{} ranges of keys", all.len())
    } else {
        "a range of keys".into()
    };
    Err(Error::damaged(place, listed.join("; ")))
}

impl fmt::Display for Damage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = self.range.start().escape_ascii();
        write!(formatter, "keyspace {:?}, ", self.keyspace)?;
        match self.range.end() {
            _ if self.key().is_some() => write!(formatter, "key \"{start}\""),
            Some(end) => write!(formatter, "from \"{start}\" up to \"{}\"", end.escape_ascii()),
            None if self.range.start().is_empty() => write!(formatter, "all keys"),
            None => write!(formatter, "from \"{start}\" on"),
        }?;
        write!(formatter, ": {}", self.reason)
    }
}
