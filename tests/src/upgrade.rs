//! Crashes during the upgrade of a store from format version 1.

use std::error::Error;

use flashblox_kv::flashblox::{Device, Runtime, SimulatedFile};
use flashblox_kv::{DEFAULT_VIRTUAL_SSD, Db};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use crate::aged_store::{self, Content, ROUNDS};

const IMAGE: &[u8] = include_bytes!("../fixtures/version-1-aged.blox");

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// The aged store of release 1 on a simulated host. Its calendar says 2020, long before the keys
/// in the store expired, so this also shows that they stay gone.
pub struct Upgrade {
    original: SimulatedFile,
    /// What the store holds after each commit of the next round, from none on.
    states: Vec<Content>,
}

impl Upgrade {
    /// Reads the fixture.
    pub fn new() -> Outcome<Upgrade> {
        let (mut content, mut states) = (aged_store::content(), Vec::new());
        states.push(content.clone());
        for change in aged_store::changes(ROUNDS) {
            change.apply(&mut content, ROUNDS);
            states.push(content.clone());
        }
        Ok(Upgrade { original: SimulatedFile::with_content(0, IMAGE)?, states })
    }

    /// A copy of the file as release 1 left it.
    pub fn file(&self, seed: u64) -> SimulatedFile {
        self.original.fork(seed)
    }

    /// How many operations a run without a crash takes.
    pub fn operations(&self) -> Outcome<u64> {
        let file = self.file(0);
        Runtime::simulate(|runtime| Self::run(&runtime, &file, &mut 0))??;
        Ok(file.operations())
    }

    /// Crashes at `operation`, and again in the opening after that. Then checks the store, lets
    /// the upgrade end, and checks again.
    pub fn crash_at(&self, operation: u64, seed: u64) -> Outcome {
        let (file, mut random, mut synced) = (self.file(seed), Random::seed_from_u64(seed), 0);
        let mut crash_during = |operation, work: &mut dyn FnMut(&Runtime) -> Outcome| -> Outcome {
            let is_kill = random.random_ratio(1, 3);
            if is_kill {
                file.kill_process_at(operation)
            } else {
                file.cut_power_at(operation)
            }
            let outcome = Runtime::simulate(|runtime| work(&runtime))?;
            if file.operations() <= operation {
                outcome?;
            }
            if is_kill {
                file.kill_process()
            } else {
                file.reboot()
            }
            Ok(())
        };
        crash_during(operation, &mut |runtime| Self::run(runtime, &file, &mut synced))?;
        crash_during(file.operations() + seed % 60, &mut |runtime| {
            Ok(open(runtime, &file, false)?.settle()?)
        })?;
        Runtime::simulate(|runtime| {
            let db = open(&runtime, &file, false)?;
            let kept = self.commits_in(&db, synced)?;
            db.compact()?;
            self.commits_in(&db, kept).map(drop)
        })?
    }

    /// Opens the store, writes a round beside its upgrade, and closes it.
    fn run(runtime: &Runtime, file: &SimulatedFile, synced: &mut usize) -> Outcome {
        let db = open(runtime, file, false)?;
        for (count, change) in (1..).zip(aged_store::changes(ROUNDS)) {
            change.send(&db, ROUNDS)?;
            if count % 16 == 0 {
                db.sync()?;
                *synced = count;
                runtime.yield_now();
            }
        }
        db.settle()?;
        Ok(db.close()?)
    }

    /// How many commits of the next round the store holds, which must be `least` or more.
    pub fn commits_in(&self, db: &Db, least: usize) -> Outcome<usize> {
        db.verify()?;
        let rows = db.iter().collect::<Result<Vec<_>, _>>()?;
        let is_it = |content: &Content| {
            let is_same = |((key, value), (number, round)): (&(_, _), (&u32, &u32))| {
                *key == number.to_be_bytes() && *value == aged_store::value(*number, *round)
            };
            rows.len() == content.len() && rows.iter().zip(content).all(is_same)
        };
        let found = self.states.iter().skip(least).position(is_it);
        Ok(least + found.ok_or(format!("the store is no prefix of {least} or more commits"))?)
    }
}

/// Opens the store with buffers so small that the upgrade takes many steps.
pub fn open(runtime: &Runtime, file: &SimulatedFile, read_only: bool) -> Outcome<Db> {
    let device = Device::simulated_image(runtime, file).read_only(read_only).open()?;
    let ssd = device.find_virtual_ssd(DEFAULT_VIRTUAL_SSD).ok_or("the store is gone")?;
    Ok(Db::builder().write_buffer_bytes(16 << 10).open_on(ssd)?)
}
