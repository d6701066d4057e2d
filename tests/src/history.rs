//! A random history of commits, and the check that a recovered store holds a prefix of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use flashblox_kv::crash::{CrashTest, Fault, Outcome};
use flashblox_kv::{Builder, Compression, Db, Error, KeyspaceOptions};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

/// The erase block of [`crash_test`].
pub const BLOCK_BYTES: u64 = 16 << 10;
const KEYSPACES: [&str; 3] = ["default", "plain", "compressed"];
const KEYS: u8 = 48;
/// Each commit that failed may or may not have happened, and the check tries both.
const MAX_FAILED_COMMITS: usize = 3;

/// A test that runs about `commits` random commits in each round, on blocks and buffers so small
/// that flushes, compactions, value cleaning and manifest rollovers all happen.
pub fn crash_test(fault: Fault, seed: u64, commits: usize) -> CrashTest<'static, History> {
    let program = move |db: &Db, history: &mut History| history.run(db, seed, commits);
    let check = move |db: &Db, history: &mut History| history.check(db, fault);
    configure(CrashTest::new(program, check)).faults(&[fault])
}

/// The small buffers of [`crash_test`].
pub fn store() -> Builder {
    Db::builder().write_buffer_bytes(32 << 10).cache_bytes(64 << 10)
}

/// Gives a test the small blocks and buffers of [`crash_test`].
pub fn configure<S: Default>(test: CrashTest<'_, S>) -> CrashTest<'_, S> {
    test.store(store()).block_bytes(BLOCK_BYTES).capacity_bytes(96 * BLOCK_BYTES)
}

/// A value, as the few numbers that make its bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Value {
    id: u32,
    len: u32,
    expires: bool,
}

impl Value {
    fn bytes(self) -> Vec<u8> {
        // Zeros are what a lost write often leaves, so a value made of them hides the loss best.
        let mut bytes = vec![0; self.len as usize];
        if self.id.is_multiple_of(2) {
            Random::seed_from_u64(self.id.into()).fill(&mut bytes[..]);
        }
        bytes[..4].copy_from_slice(&self.id.to_le_bytes());
        bytes
    }

    fn expiry(self) -> Option<SystemTime> {
        let far_off = Duration::from_secs((1 << 32) + u64::from(self.id));
        self.expires.then_some(SystemTime::UNIX_EPOCH + far_off)
    }

    fn recognise(bytes: &[u8], expiry: Option<SystemTime>) -> Option<Self> {
        let id = u32::from_le_bytes(*bytes.first_chunk()?);
        let value = Self { id, len: bytes.len() as u32, expires: expiry.is_some() };
        (value.bytes() == bytes && value.expiry() == expiry).then_some(value)
    }
}

/// For each keyspace, its content if it exists.
type Model = [Option<BTreeMap<u8, Value>>; KEYSPACES.len()];

#[derive(Debug)]
enum Commit {
    Writes(Vec<(usize, u8, Option<Value>)>),
    /// Pairs by keyspace and key, and a keyspace that they replace.
    Ingest(BTreeMap<(usize, u8), Value>, Option<usize>),
    RemoveRange(usize, u8, u8),
    Clear(usize),
    Create(usize),
    Drop(usize),
}

impl Commit {
    fn draw(random: &mut Random, model: &Model) -> Self {
        let keyspace = random.random_range(0..KEYSPACES.len());
        let key = random.random_range(0..KEYS);
        match random.random_range(0..100) {
            _ if model[keyspace].is_none() => Self::Create(keyspace),
            0 if keyspace > 0 => Self::Drop(keyspace),
            1 => Self::Clear(keyspace),
            2..5 => Self::RemoveRange(keyspace, key, key + random.random_range(1..8)),
            choice @ 5..9 => {
                let writes = (0..random.random_range(1..12)).map(|_| draw_write(random, model));
                let pairs = writes.filter_map(|(space, key, value)| Some(((space, key), value?)));
                Self::Ingest(pairs.collect(), (choice == 5).then_some(keyspace))
            }
            choice => {
                let count = if choice < 25 { random.random_range(2..7) } else { 1 };
                Self::Writes((0..count).map(|_| draw_write(random, model)).collect())
            }
        }
    }

    fn send(&self, db: &Db) -> Result<(), Error> {
        let open = |keyspace: usize| db.keyspace(KEYSPACES[keyspace]);
        match *self {
            // An update keeps the old expiry, which the model does not, so here it only removes.
            Self::Writes(ref writes) if let [(keyspace, key, None)] = writes[..] => {
                open(keyspace)?.update([key], |_| None::<&[u8]>).map(drop)
            }
            Self::RemoveRange(keyspace, start, end) if start % 2 == 0 => {
                let keyspace = open(keyspace)?;
                db.try_transact(|tx| {
                    tx.get_many(&keyspace, [[start], [end]])?;
                    tx.remove_range(&keyspace, [start]..[end]);
                    Ok(())
                })
            }
            Self::Writes(ref writes) => {
                let mut batch = db.batch();
                for &(keyspace, key, value) in writes {
                    let keyspace = open(keyspace)?;
                    match value.map(|value| (value.bytes(), value.expiry())) {
                        None => batch.remove(&keyspace, [key]),
                        Some((bytes, None)) => batch.insert(&keyspace, [key], bytes),
                        Some((bytes, Some(at))) => {
                            batch.insert_with_expiry(&keyspace, [key], bytes, at)
                        }
                    };
                }
                batch.commit()
            }
            Self::Ingest(ref pairs, replaced) => {
                let mut ingestion = db.ingestion();
                replaced
                    .into_iter()
                    .try_for_each(|keyspace| ingestion.replace(&open(keyspace)?))?;
                for (&(keyspace, key), value) in pairs {
                    let (keyspace, bytes) = (open(keyspace)?, value.bytes());
                    match value.expiry() {
                        None => ingestion.insert(&keyspace, [key], bytes)?,
                        Some(at) => ingestion.insert_with_expiry(&keyspace, [key], bytes, at)?,
                    }
                }
                ingestion.commit()
            }
            Self::RemoveRange(keyspace, start, end) => open(keyspace)?.remove_range([start]..[end]),
            Self::Clear(keyspace) => open(keyspace)?.clear(),
            Self::Create(keyspace) => {
                let compression = if keyspace == 2 { Compression::Lz4 } else { Compression::None };
                let options = KeyspaceOptions::new().compression(compression);
                db.keyspace_with(KEYSPACES[keyspace], options).map(drop)
            }
            Self::Drop(keyspace) => db.drop_keyspace(KEYSPACES[keyspace]).map(drop),
        }
    }

    fn apply(&self, model: &mut Model) {
        match *self {
            Self::Writes(ref writes) => {
                for &(keyspace, key, value) in writes {
                    let content = model[keyspace].get_or_insert_default();
                    match value {
                        Some(value) => content.insert(key, value),
                        None => content.remove(&key),
                    };
                }
            }
            Self::Ingest(ref pairs, replaced) => {
                replaced.into_iter().for_each(|keyspace| Self::Clear(keyspace).apply(model));
                for (&(keyspace, key), &value) in pairs {
                    model[keyspace].get_or_insert_default().insert(key, value);
                }
            }
            Self::RemoveRange(keyspace, start, end) => {
                model[keyspace]
                    .get_or_insert_default()
                    .retain(|key, _| !(start..end).contains(key));
            }
            Self::Clear(keyspace) => model[keyspace] = Some(BTreeMap::new()),
            Self::Create(keyspace) => drop(model[keyspace].get_or_insert_default()),
            Self::Drop(keyspace) => model[keyspace] = None,
        }
    }
}

fn draw_write(random: &mut Random, model: &Model) -> (usize, u8, Option<Value>) {
    let keyspace = Some(random.random_range(0..KEYSPACES.len())).filter(|&k| model[k].is_some());
    let len = match random.random_range(0..100) {
        0 => random.random_range(BLOCK_BYTES as u32..2 * BLOCK_BYTES as u32),
        1..45 => random.random_range(600..2500),
        _ => random.random_range(4..200),
    };
    let value = Value { id: random.random(), len, expires: random.random_ratio(1, 8) };
    let value = random.random_ratio(7, 8).then_some(value);
    (keyspace.unwrap_or(0), random.random_range(0..KEYS), value)
}

/// What a store was told since it was last checked.
#[derive(Default)]
pub struct History {
    base: Model,
    /// Each with whether it was acknowledged.
    commits: Vec<(Commit, bool)>,
    marks: Arc<Marks>,
    round: u64,
}

/// Counts of commits, shared with a task that syncs beside the writer.
#[derive(Default)]
struct Marks {
    acknowledged: AtomicUsize,
    synced: AtomicUsize,
    done: AtomicBool,
}

impl Marks {
    fn sync(&self, db: &Db) -> Result<(), Error> {
        let acknowledged = self.acknowledged.load(SeqCst);
        db.sync()?;
        self.synced.fetch_max(acknowledged, SeqCst);
        Ok(())
    }
}

impl History {
    /// Makes random commits, syncs and compactions. It goes on after the first few errors.
    pub fn run(&mut self, db: &Db, seed: u64, commits: usize) -> Outcome {
        let mut random = Random::seed_from_u64(seed ^ self.round << 48);
        let (theirs, marks) = (db.clone(), Arc::clone(&self.marks));
        let pause = Duration::from_micros(random.random_range(500..30_000));
        let syncer = db.runtime().spawn("syncer", move || {
            loop {
                theirs.runtime().sleep(pause);
                if marks.done.load(SeqCst) || marks.sync(&theirs).is_err() {
                    return;
                }
            }
        })?;
        let outcome = self.write(db, &mut random, commits);
        self.marks.done.store(true, SeqCst);
        syncer.join();
        Ok(outcome?)
    }

    fn write(&mut self, db: &Db, random: &mut Random, commits: usize) -> Result<(), Error> {
        let mut model = self.base.clone();
        model[0].get_or_insert_default();
        let mut errors = Vec::new();
        let mut snapshot = None;
        while self.commits.len() < commits && errors.len() < MAX_FAILED_COMMITS {
            let commit = Commit::draw(random, &model);
            let sent = commit.send(db);
            if sent.is_ok() {
                commit.apply(&mut model);
                self.marks.acknowledged.store(self.commits.len() + 1, SeqCst);
                if matches!(&commit, Commit::Ingest(pairs, _) if !pairs.is_empty()) {
                    self.marks.synced.fetch_max(self.commits.len() + 1, SeqCst);
                }
            }
            self.commits.push((commit, sent.is_ok()));
            let aside = sent.and_then(|()| match random.random_range(0..200) {
                0 => db.compact(),
                1..3 => db.settle(),
                3..12 => self.marks.sync(db),
                12..15 => {
                    snapshot = snapshot.is_none().then(|| db.snapshot());
                    Ok(())
                }
                choice => {
                    // Background tasks run only while the writer waits.
                    db.runtime().sleep(Duration::from_micros(choice % 4 * 20));
                    Ok(())
                }
            });
            errors.extend(aside.err());
        }
        errors.into_iter().next().map_or(Ok(()), Err)
    }

    /// Passes if the store holds a gapless prefix of the commits that includes all it promised.
    pub fn check(&mut self, db: &Db, fault: Fault) -> Outcome {
        let found = read(db)?;
        let marks = &self.marks;
        let promised =
            if fault == Fault::ProcessKill { &marks.acknowledged } else { &marks.synced };
        let promised = promised.load(SeqCst);

        let mut candidates = vec![self.base.clone()];
        candidates[0][0].get_or_insert_default();
        let mut longest_match = candidates.contains(&found).then_some(0);
        for (index, (commit, acknowledged)) in self.commits.iter().enumerate() {
            let without = if *acknowledged { Vec::new() } else { candidates.clone() };
            candidates.iter_mut().for_each(|model| commit.apply(model));
            candidates.extend(without);
            if candidates.contains(&found) {
                longest_match = Some(index + 1);
            }
        }
        let total = self.commits.len();
        match longest_match {
            Some(kept) if kept >= promised => {
                *self = Self { base: found, round: self.round + 1, ..Self::default() };
                Ok(())
            }
            Some(kept) => Err(format!("{kept} of {total} commits remain, not {promised}").into()),
            None => Err(format!("the store is no prefix of {promised} to {total} commits").into()),
        }
    }
}

fn read(db: &Db) -> Result<Model, Box<dyn std::error::Error>> {
    let mut model = Model::default();
    for (name, content) in KEYSPACES.iter().zip(&mut model) {
        let Some(keyspace) = db.find_keyspace(name) else { continue };
        let content = content.insert(BTreeMap::new());
        for entry in keyspace.iter().with_expiry() {
            let (key, bytes, expiry) = entry?;
            let value = Value::recognise(&bytes, expiry).ok_or("a value was never written")?;
            if keyspace.get(&key)?.as_deref() != Some(&*bytes) {
                return Err("a lookup and a scan disagree".into());
            }
            content.insert(key[0], value);
        }
        let (mut upper, middle) = (keyspace.iter(), KEYS / 2);
        upper.seek([middle]);
        let ends = [keyspace.first_key_value()?, keyspace.last_key_value()?];
        if keyspace.len()? != content.len() as u64
            || upper.try_count()? != content.range(middle..).count() as u64
            || ends.map(|end| end.map(|(key, _)| key[0]))
                != [content.keys().next().copied(), content.keys().last().copied()]
        {
            return Err("a count or an end disagrees with a scan".into());
        }
    }
    Ok(model)
}
