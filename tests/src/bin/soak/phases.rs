//! The store, its clients, and the phases that they go through.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use flashblox_kv::{Compression, Db, KeyspaceOptions};
use flashblox_tests::heap::{HEAP_BYTES, PEAK_HEAP_BYTES};
use rand::{Rng, SeedableRng};

use crate::bounds::Bounds;
use crate::client::{Client, Session, TRANSACTIONS_KEY, number_in};
use crate::mix::{Mix, Sizes};
use crate::{Outcome, Random, kill};

pub(crate) const CLIENTS: usize = 3;

/// A client looks at space and memory once in this many steps.
const STEPS_PER_CHECK: u64 = 200;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Phase {
    Load,
    Overwrites,
    Lifetimes,
    Queues,
    RangeRemovals,
    Transactions,
    Ingests,
    Watchers,
    Idle,
    Reopening,
    Kill,
}

pub(crate) const PHASES: [Phase; 11] = {
    use Phase::*;
    [
        Load,
        Overwrites,
        Lifetimes,
        Queues,
        RangeRemovals,
        Transactions,
        Ingests,
        Watchers,
        Idle,
        Reopening,
        Kill,
    ]
};

/// What the last line reports.
#[derive(Default)]
pub(crate) struct Records {
    pub(crate) kills: u64,
    pub(crate) most_live_bytes: u64,
    pub(crate) most_heap_bytes: u64,
    pub(crate) most_write_cpu_ns: u64,
}

pub(crate) struct Soak {
    path: PathBuf,
    random: Random,
    clients: Vec<Client>,
    own_heap_bytes: u64,
    open: Option<(Db, Bounds)>,
    pub(crate) records: Records,
}

impl Soak {
    pub(crate) fn new(path: PathBuf, mut random: Random) -> Outcome<Soak> {
        let client =
            |number| Client::new(format!("client-{number}"), Random::from_rng(&mut random));
        let clients = Vec::from_iter((0..CLIENTS).map(client));
        let packed = KeyspaceOptions::new().compression(Compression::Lz4);
        Db::open(&path)?.keyspace_with(&clients[0].name, packed)?;
        let (own_heap_bytes, records) = (HEAP_BYTES.load(Relaxed) as u64, Records::default());
        Ok(Soak { path, random, clients, own_heap_bytes, open: None, records })
    }

    pub(crate) fn operations(&self) -> u64 {
        self.clients.iter().map(|client| client.operations).sum()
    }

    pub(crate) fn live_bytes(&self) -> u64 {
        self.clients.iter().map(Client::live_bytes).sum()
    }

    pub(crate) fn run(&mut self, phase: Phase, end: Instant) -> Outcome {
        self.clients.iter_mut().for_each(|client| client.oracle.forget_expired());
        if phase == Phase::Kill {
            return self.kill(end);
        }
        let (db, bounds) = self.open.take().map_or_else(|| self.open_store(), Ok)?;
        match phase {
            Phase::Reopening => self.check_all(&db)?,
            Phase::Idle => drop(bounds.check_at_rest(&self.path, self.live_bytes())?),
            _ => self.run_clients((&db, &bounds), phase, end)?,
        }
        let (live_bytes, records) = (self.live_bytes(), &mut self.records);
        records.most_live_bytes = records.most_live_bytes.max(live_bytes);
        records.most_heap_bytes = records.most_heap_bytes.max(PEAK_HEAP_BYTES.load(Relaxed) as u64);
        records.most_write_cpu_ns = records.most_write_cpu_ns.max(bounds.most_cpu_ns.load(Relaxed));
        if phase == Phase::Reopening {
            return Ok(db.close()?);
        }
        self.open = Some((db, bounds));
        Ok(())
    }

    /// Each opening has settings of its own.
    fn open_store(&mut self) -> Outcome<(Db, Bounds)> {
        let write_buffer_bytes = 512 << 10 << (2 * self.random.random_range(0..4));
        let cache_bytes = 2 << 20 << (3 * self.random.random_range(0..3));
        let builder = Db::builder().write_buffer_bytes(write_buffer_bytes).cache_bytes(cache_bytes);
        let db = builder.open(&self.path)?;
        // It may have had to replay the log of a writer with larger buffers.
        db.settle()?;
        PEAK_HEAP_BYTES.store(0, Relaxed);
        let (allowed_bytes, own_heap_bytes) = (db.stats().used_bytes.into(), self.own_heap_bytes);
        Ok((
            db,
            Bounds {
                write_buffer_bytes,
                cache_bytes,
                own_heap_bytes,
                allowed_bytes,
                most_cpu_ns: 0.into(),
            },
        ))
    }

    fn check_all(&self, db: &Db) -> Outcome {
        self.clients.iter().try_for_each(|client| client.check_all(db))?;
        let made: u64 = self.clients.iter().map(|client| client.transactions).sum();
        match number_in(db.get(TRANSACTIONS_KEY)?)? {
            counted if counted == made => Ok(db.verify().map(drop)?),
            counted => Err(format!("{made} transactions have counted to {counted}").into()),
        }
    }

    fn kill(&mut self, end: Instant) -> Outcome {
        self.open.take().map_or(Ok(()), |(db, _)| db.close())?;
        let (victim, seed) = (self.random.random_range(0..CLIENTS), self.random.random());
        let mut replay = kill::follow_and_kill(&self.path, &mut self.clients[victim], seed, end)?;
        let (db, bounds) = self.open_store()?;
        replay.catch_up(&db, &mut self.clients[victim])?;
        self.clients[victim].check_all(&db)?;
        self.records.kills += 1;
        self.open = Some((db, bounds));
        Ok(())
    }

    fn run_clients(&mut self, (db, bounds): (&Db, &Bounds), phase: Phase, end: Instant) -> Outcome {
        let mix = Mix::of_overwrites(&mut self.random);
        let mix = match phase {
            Phase::Lifetimes => Mix { sizes: Sizes::Mixed, expiring_percent: 60, ..mix },
            Phase::RangeRemovals => Mix { range_removal_percent: 5, ..mix },
            Phase::Transactions | Phase::Watchers => {
                Mix { range_removal_percent: 1, expiring_percent: 5, ..mix }
            }
            _ => mix,
        };
        let live_bytes =
            Vec::from_iter(self.clients.iter().map(|it| AtomicU64::new(it.live_bytes())));
        let has_failed = AtomicBool::new(false);
        let work = |number: usize, client: &mut Client| -> Outcome {
            let mut session = Session::new(client, db, bounds, mix)?;
            for step in (0_u64..).take_while(|_| Instant::now() < end && !has_failed.load(Relaxed))
            {
                // The last client goes on with plain writes, so that each phase meets those.
                match phase {
                    _ if number == CLIENTS - 1 => session.write(),
                    Phase::Load => session.load(),
                    Phase::Queues => session.use_queue(),
                    Phase::Transactions => session.transact(),
                    Phase::Watchers => session.write_watched(),
                    Phase::Ingests if step % STEPS_PER_CHECK == 0 => session.ingest(),
                    _ => session.write(),
                }?;
                session.read()?;
                live_bytes[number].store(session.client.live_bytes(), Relaxed);
                if step % STEPS_PER_CHECK == 0 {
                    bounds.check_under_writes(
                        db,
                        live_bytes.iter().map(|it| it.load(Relaxed)).sum(),
                    )?;
                }
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let (work, has_failed) = (&work, &has_failed);
            let threads = self.clients.iter_mut().enumerate().map(|(number, client)| {
                scope.spawn(move || {
                    work(number, client).inspect_err(|_| has_failed.store(true, Relaxed))
                })
            });
            Vec::from_iter(threads)
                .into_iter()
                .try_for_each(|it| it.join().map_err(|_| "a client panicked")?)
        })
        .map_err(|error| {
            format!("{error}, with {mix:?} and buffers of {} KiB", bounds.write_buffer_bytes >> 10)
                .into()
        })
    }
}
