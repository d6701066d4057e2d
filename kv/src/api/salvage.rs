//! Copies what is left of a damaged store into a new one.

use std::collections::BTreeMap;
use std::path::Path;

use flashblox::{Device, PartialFile, UNNAMED_PREFIX, VirtualSsd};

use super::catalog::{CATALOG_ID, DEFAULT_ID};
use super::{DEFAULT_KEYSPACE, DEFAULT_VIRTUAL_SSD, Damage, Db};
use crate::codec::Decoder;
use crate::commit::{Commit, Storing};
use crate::engine::{Engine, Survivor, read_survivors};
use crate::error::{Error, Result};
use crate::key;

const COMMIT_BYTES: u64 = 256 << 10;

/// A salvage with other than the default settings. See [`Db::salvage`].
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let (damaged, copy) = (dir.path().join("app.blox"), dir.path().join("copy.blox"));
/// # flashblox_kv::Db::open(&damaged)?.insert("key", "value")?;
/// let salvaged = flashblox_kv::Salvage::new().include_doubtful(true).run(damaged, copy)?;
/// for damage in &salvaged.lost {
///     println!("lost: {damage}");
/// }
/// # assert_eq!(salvaged.keys, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Salvage {
    virtual_ssd: String,
    includes_doubtful: bool,
    memory_map: bool,
}

/// What a salvage copied, and what it could not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Salvaged {
    /// The keys in the copy.
    pub keys: u64,
    /// The size of those keys and their values.
    pub bytes: u64,
    /// Keys whose values might have been overwritten or removed. They are in the copy only with
    /// [`Salvage::include_doubtful`].
    pub doubtful_keys: u64,
    /// The commits after a tear in the log, which the copy lacks as it would after a crash.
    pub dropped_commits: u64,
    /// The ranges in which keys may be missing or doubtful. Outside them the copy is exact, up to
    /// the last commit that it has.
    pub lost: Vec<Damage>,
    /// What is wrong with the file, beside bad values.
    pub faults: Vec<String>,
    /// The file's other virtual SSDs, which were not copied.
    pub other_virtual_ssds: Vec<String>,
}

impl Default for Salvage {
    fn default() -> Self {
        Salvage {
            virtual_ssd: DEFAULT_VIRTUAL_SSD.into(),
            includes_doubtful: false,
            memory_map: true,
        }
    }
}

impl Salvage {
    /// The settings of [`Db::salvage`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to copy values that might have been overwritten or removed. The default is no.
    pub fn include_doubtful(self, includes_doubtful: bool) -> Self {
        Self { includes_doubtful, ..self }
    }

    /// Which store to copy, of a file that holds several.
    pub fn virtual_ssd(self, name: impl Into<String>) -> Self {
        Self { virtual_ssd: name.into(), ..self }
    }

    /// Whether to map the new file, as by default. The source is never mapped.
    pub fn memory_map(self, memory_map: bool) -> Self {
        Self { memory_map, ..self }
    }

    /// Salvages the store at `source`. See [`Db::salvage`] for the errors.
    pub fn run(&self, source: impl AsRef<Path>, destination: impl AsRef<Path>) -> Result<Salvaged> {
        let (source, destination) = (source.as_ref(), destination.as_ref());
        let (device, rescue) = Device::rescue_image(source)?;
        let ssd = self.choose(&device, source)?;
        let names = device.virtual_ssds().into_iter().map(|other| other.name().to_owned());
        let other_virtual_ssds = names.filter(|name| name != ssd.name()).collect();

        let failed = |error| Error::io(format!("salvage to {}", destination.display()), error);
        let partial = PartialFile::create(destination, device.file_access()?).map_err(failed)?;
        let db =
            Db::builder().cache_bytes(8 << 20).memory_map(self.memory_map).open(partial.path())?;
        let mut copy = Copy {
            engine: &db.store.engine,
            includes_doubtful: self.includes_doubtful,
            names: [(DEFAULT_ID, DEFAULT_KEYSPACE.into())].into(),
            commit: Commit::default(),
            salvaged: Salvaged {
                other_virtual_ssds,
                faults: rescue.faults.clone(),
                ..Salvaged::default()
            },
        };
        let findings = read_survivors(ssd, &rescue, |survivor| copy.add(&survivor))?;
        let Copy { engine, names, mut commit, mut salvaged, .. } = copy;
        let next_id = names.keys().max().map_or(DEFAULT_ID, |id| *id) + 1;
        commit.insert_copy(CATALOG_ID, b"", &next_id.to_le_bytes(), Storing::default())?;
        engine.write(&commit, || Ok(()))?;
        db.sync()?;
        db.close()?;
        partial.publish().map_err(failed)?;

        salvaged.lost = Damage::list(&findings.affected, &names);
        salvaged.faults.extend(findings.faults);
        salvaged.dropped_commits = findings.dropped_commits;
        if findings
            .affected
            .iter()
            .any(|affected| key::keyspace_of(&affected.span.start) == CATALOG_ID)
        {
            salvaged.faults.push("whole keyspaces, or their names, may be lost".into());
        }
        Ok(salvaged)
    }

    /// The store that was asked for, or else the only one that has lost its name.
    fn choose(&self, device: &Device, path: &Path) -> Result<VirtualSsd> {
        let all = device.virtual_ssds();
        let unnamed: Vec<_> =
            all.iter().filter(|ssd| ssd.name().starts_with(UNNAMED_PREFIX)).collect();
        let only_unnamed = unnamed.first().filter(|_| unnamed.len() == 1).map(|ssd| (*ssd).clone());
        device.find_virtual_ssd(&self.virtual_ssd).or(only_unnamed).ok_or_else(|| {
            let (name, names) =
                (&self.virtual_ssd, Vec::from_iter(all.iter().map(VirtualSsd::name)));
            Error::NotFound {
                what: format!("a store named {name:?} in {}, which has {names:?},", path.display()),
            }
        })
    }
}

/// The new store while it is filled. Keyspaces keep their numbers.
struct Copy<'a> {
    engine: &'a Engine,
    includes_doubtful: bool,
    names: BTreeMap<u32, String>,
    commit: Commit<'static>,
    salvaged: Salvaged,
}

impl Copy<'_> {
    fn add(
        &mut self,
        &Survivor { key, value, expires_ms, is_doubtful }: &Survivor<'_>,
    ) -> Result<()> {
        let (id, key) = (key::keyspace_of(key), key::user_part(key));
        // The list of keyspaces comes first. A doubtful name is better than none.
        if id == CATALOG_ID {
            return self.add_keyspace(key, value);
        } else if !self.names.contains_key(&id) {
            let record = [&id.to_le_bytes()[..], &[0]].concat();
            self.add_keyspace(format!("lost-keyspace-{id}").as_bytes(), &record)?;
        }
        let compress = self.engine.context.compressed_keyspaces.lock().contains(&id);
        self.salvaged.doubtful_keys += u64::from(is_doubtful);
        if is_doubtful && !self.includes_doubtful {
            return Ok(());
        }
        self.commit.insert_copy(id, key, value, Storing { expires_ms, compress })?;
        self.salvaged.keys += 1;
        self.salvaged.bytes += (key.len() + value.len()) as u64;
        if self.commit.user_bytes + self.commit.count >= COMMIT_BYTES {
            self.engine.write(&std::mem::take(&mut self.commit), || Ok(()))?;
        }
        Ok(())
    }

    /// Copies an entry of the list of keyspaces, if it names one.
    fn add_keyspace(&mut self, name: &[u8], record: &[u8]) -> Result<()> {
        let mut fields = Decoder(record);
        let id = fields.u32().filter(|id| (DEFAULT_ID..u32::MAX).contains(id));
        let (Ok(text), Some(id), Some(compression)) = (str::from_utf8(name), id, fields.byte())
        else {
            return Ok(());
        };
        if compression == 1 {
            self.engine.context.compressed_keyspaces.lock().insert(id);
        }
        self.names.insert(id, text.into());
        self.commit.insert_copy(CATALOG_ID, name, record, Storing::default())
    }
}
