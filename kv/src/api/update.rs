//! Changing one key's value on the basis of what it is.

use super::Keyspace;
use crate::commit::Commit;
use crate::engine::Contender;
use crate::error::{Error, Result};

impl Keyspace {
    /// Sets `key` to what `change` makes of its value, atomically, and gives the new value.
    /// `None` is no value. A key that was to expire keeps its time.
    ///
    /// `change` runs again if another write comes between, so it should have no other effects.
    /// After a few such conflicts, other writes wait while it runs, as for [`Db::transact`](crate::Db::transact).
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get) and [`insert`](Self::insert).
    ///
    /// ```
    /// # let db = flashblox_kv::Db::in_memory()?;
    /// let number = |bytes: &[u8]| u64::from_be_bytes(bytes.try_into().unwrap());
    /// for _ in 0..3 {
    ///     db.update("hits", |old| Some((old.map_or(0, number) + 1).to_be_bytes()))?;
    /// }
    /// assert_eq!(number(&db.get("hits")?.unwrap()), 3);
    /// # Ok::<(), flashblox_kv::Error>(())
    /// ```
    pub fn update<V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        mut change: impl FnMut(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<V>> {
        self.try_update(key.as_ref(), |old| Ok(change(old)))
    }

    pub(super) fn try_update<V: AsRef<[u8]>>(
        &self,
        key: &[u8],
        mut change: impl FnMut(Option<&[u8]>) -> Result<Option<V>>,
    ) -> Result<Option<V>> {
        let (engine, tree_key) = (&self.store.engine, self.tree_key(key)?);
        let mut attempt = || {
            let found = engine.read(|reader| -> Result<_> {
                Ok((reader.get_with_sequence(&tree_key)?, reader.expiry_of(&tree_key)?))
            });
            let (old, expires_ms) = self.state.check_exists().and(found)?;
            let (old, sequence) = old.unzip();
            let (new, mut commit) = (change(old.as_deref())?, Commit::default());
            match &new {
                Some(value) => {
                    commit.insert(self.state.id, key, value.as_ref(), self.storing(expires_ms))?;
                }
                None => commit.remove(self.state.id, key)?,
            }
            engine.write(&commit, || {
                self.state.check_exists()?;
                let now = engine.read(|reader| reader.sequence_of(&tree_key))?;
                if now == sequence { Ok(()) } else { Err(Error::Conflict) }
            })?;
            drop(commit);
            Ok(new)
        };
        let mut contender = Contender::default();
        loop {
            match contender.attempt(engine, &mut attempt) {
                Err(Error::Conflict) => engine.runtime().yield_now(),
                outcome => return outcome,
            }
        }
    }
}
