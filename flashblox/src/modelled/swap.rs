//! Swaps channels under load, to level wear.
//!
//! A round begins by writing every die's new home to the catalog. All that follows is derived
//! from that, so a boot resumes a round by running it again. Dies trade data one ring at a time,
//! and the tenants stay apart on the other dies of the two channels.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use nand_model::{Class, Signal, Task};
use parking_lot::Mutex;

use super::Core;
use super::block::FlashBlock;
use super::relocate::Pace;
use crate::Error;
use crate::token_bucket::TokenBucket;
use crate::wear_policy::{ChannelSwap, DieWear, DriveWear, WearPolicy};

pub(super) struct Swapper {
    policy: WearPolicy,
    rate: TokenBucket,
    /// Whoever sets it runs the one round that may be under way.
    is_busy: AtomicBool,
    is_closing: AtomicBool,
    changed: Signal,
    task: Mutex<Option<Task<()>>>,
    /// Why the last round failed. No round starts by itself while this is set.
    failure: Mutex<Option<Error>>,
    /// Copies of the catalog's figures, which can be read without waiting.
    pub(super) swaps: AtomicU64,
    pub(super) erases: AtomicU64,
    pub(super) erases_at_last_swap: Mutex<Vec<u64>>,
}

impl Swapper {
    pub(super) fn new(policy: WearPolicy, bytes_per_s: u64, catalog: &super::Catalog) -> Self {
        Self {
            policy,
            rate: TokenBucket::new(bytes_per_s),
            is_busy: AtomicBool::new(false),
            is_closing: AtomicBool::new(false),
            changed: Signal::new(),
            task: Mutex::new(None),
            failure: Mutex::new(None),
            swaps: AtomicU64::new(catalog.swaps),
            erases: AtomicU64::new(catalog.swap_erases),
            erases_at_last_swap: Mutex::new(catalog.erases_at_last_swap.clone()),
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.is_busy.load(Ordering::SeqCst)
    }

    pub(super) fn await_idle(&self) -> Result<(), Error> {
        self.changed.wait_until(|| (!self.is_busy()).then_some(()));
        self.failure.lock().clone().map_or(Ok(()), Err)
    }

    /// Abandons the segment being moved. The next boot resumes the round.
    pub(super) fn stop(&self) {
        self.is_closing.store(true, Ordering::SeqCst);
        self.changed.notify_all();
        let task = self.task.lock().take();
        if let Some(task) = task {
            // It fails only if its simulation has ended already.
            let _ = task.try_join();
        }
    }

    fn is_closing(&self) -> bool {
        self.is_closing.load(Ordering::SeqCst)
    }

    fn try_begin(&self) -> bool {
        !self.is_busy.swap(true, Ordering::SeqCst)
    }

    fn end(&self, outcome: &Result<(), Error>) {
        *self.failure.lock() = outcome.clone().err();
        self.is_busy.store(false, Ordering::SeqCst);
        self.changed.notify_all();
    }
}

/// Keeps a round within its rate.
struct Throttle<'a> {
    core: &'a Core,
    due_ns: u64,
}

impl Pace for Throttle<'_> {
    fn class(&self) -> Class {
        Class::Migration
    }

    fn spend(&mut self, bytes: usize) {
        let now_ns = self.core.flash.drive.runtime().now_ns();
        self.due_ns = self.core.swapper.rate.take(bytes as u64, now_ns);
    }

    fn rest(&mut self) -> bool {
        let (swapper, runtime) = (&self.core.swapper, self.core.flash.drive.runtime());
        let closing = || swapper.is_closing().then_some(());
        swapper.changed.wait_until_deadline(runtime, self.due_ns, closing).is_none()
    }
}

/// A lane whose segment is not on the die where it belongs.
struct Stray {
    block: Arc<FlashBlock>,
    lane: usize,
    from_die: u32,
    to_die: u32,
}

impl Core {
    pub(super) fn die_wear(&self) -> Vec<DieWear> {
        let geometry = self.flash.drive.geometry();
        let at_last_swap = self.swapper.erases_at_last_swap.lock();
        let wear = |(die, earlier): (u32, &u64)| {
            let mut pool = self.flash.pool(die);
            let unused = pool.available() as u64 + pool.retired + u64::from(pool.catalog.is_some());
            let live = u64::from(geometry.blocks_per_plane).saturating_sub(unused);
            let live_blocks = live * u64::from(geometry.planes_per_die);
            DieWear::new(pool.erases, pool.erases.saturating_sub(*earlier), live_blocks)
        };
        (0..).zip(at_last_swap.iter()).map(wear).collect()
    }

    /// Starts a round in the background if the policy asks for one.
    pub(super) fn level_wear(self: &Arc<Self>) {
        let swapper = &self.swapper;
        let may_swap = swapper.policy != WearPolicy::None && swapper.failure.lock().is_none();
        if !may_swap || !swapper.try_begin() {
            return;
        }
        match self.with_wear(|wear| Some(swapper.policy.plan(wear))) {
            Some(swaps) if !swaps.is_empty() => self.spawn_round(swaps),
            _ => swapper.end(&Ok(())),
        }
    }

    /// Goes on with the round that a close or a power cut interrupted.
    pub(super) fn resume_swaps(self: &Arc<Self>) {
        let strays = self.strays();
        let is_unfinished = self.catalog.lock().is_swapping || !strays.is_empty();
        if is_unfinished && self.swapper.try_begin() {
            let mut dies: Vec<_> = strays.iter().flat_map(|s| [s.from_die, s.to_die]).collect();
            dies.sort_unstable();
            dies.dedup();
            self.flash.seats.lock().trading = dies;
            self.spawn_round(Vec::new());
        }
    }

    /// Swaps two channels in the calling task, after any round under way.
    pub(super) fn swap_channels(&self, first: u32, second: u32) -> Result<(), Error> {
        let plan = || {
            self.with_wear(|wear| wear.swap(first as usize, second as usize)).ok_or_else(|| {
                let channels = self.flash.drive.geometry().channels;
                Error::invalid(format!(
                    "a swap takes two different channels below {channels}, not {first} and {second}"
                ))
            })
        };
        plan()?;
        self.swapper.changed.wait_until(|| self.swapper.try_begin().then_some(()));
        let outcome = self.run_round(&[]).and_then(|()| self.run_round(&[plan()?]));
        self.swapper.end(&outcome);
        outcome
    }

    fn with_wear<T>(&self, decide: impl FnOnce(&DriveWear<'_>) -> Option<T>) -> Option<T> {
        let (config, dies) = (self.flash.drive.config(), self.die_wear());
        let blocks = config.geometry.blocks() / u64::from(config.geometry.dies());
        let life = blocks * u64::from(config.endurance.rated_erase_cycles);
        decide(&DriveWear::new(&dies, config.geometry.dies_per_channel as usize, life)?)
    }

    fn spawn_round(self: &Arc<Self>, swaps: Vec<ChannelSwap>) {
        let core = Arc::clone(self);
        let round = move || core.swapper.end(&core.run_round(&swaps));
        let mut task = self.swapper.task.lock();
        match self.flash.drive.runtime().spawn("flashblox-swap", round) {
            Ok(spawned) => *task = Some(spawned),
            Err(error) => self.swapper.end(&Err(Error::io("start a swap", error))),
        }
    }

    /// Begins `swaps`, and finishes them and whatever was begun before.
    fn run_round(&self, swaps: &[ChannelSwap]) -> Result<(), Error> {
        let moves: Vec<_> = swaps.iter().flat_map(ChannelSwap::moves).collect();
        // The catalog is written on a channel that takes part, so that no other is disturbed.
        let mut near = 0;
        let homes = {
            let mut catalog = self.catalog.lock();
            let mut homes = catalog.homes.clone();
            for (logical_die, home) in (0..).zip(&mut homes) {
                if let Some((_, to)) = moves.iter().find(|(from, _)| *from == *home as usize) {
                    (near, *home) = (logical_die, *to as u32);
                }
            }
            if !swaps.is_empty() {
                catalog.update(&self.flash, near, |catalog| {
                    catalog.homes.clone_from(&homes);
                    catalog.is_swapping = true;
                    catalog.swaps += swaps.len() as u64;
                })?;
                self.swapper.swaps.store(catalog.swaps, Ordering::Relaxed);
            }
            homes
        };
        let mut throttle = Throttle { core: self, due_ns: 0 };
        loop {
            self.bring_strays_home(&mut throttle)?;
            if self.swapper.is_closing() {
                return Ok(());
            }
            match self.reseat_next_ring(&homes) {
                Some(logical_die) => near = logical_die,
                None => return self.finish_round(near),
            }
        }
    }

    /// Reseats logical dies that take each other's places, and returns one of them.
    fn reseat_next_ring(&self, homes: &[u32]) -> Option<u32> {
        let seats = &mut *self.flash.seats.lock();
        seats.trading.clear();
        let first = (0..homes.len()).find(|&die| seats.physical[die] != homes[die])?;
        let mut next = Some(first);
        while let Some(die) = next {
            next = seats.physical.iter().position(|seat| *seat == homes[die]);
            seats.trading.push(std::mem::replace(&mut seats.physical[die], homes[die]));
        }
        Some(first as u32)
    }

    fn finish_round(&self, near: u32) -> Result<(), Error> {
        let mut catalog = self.catalog.lock();
        if catalog.is_swapping {
            catalog.update(&self.flash, near, |catalog| {
                catalog.is_swapping = false;
                catalog.swap_erases = self.swapper.erases.load(Ordering::Relaxed);
                catalog.erases_at_last_swap = self.flash.erases_by_die();
            })?;
            self.swapper.erases_at_last_swap.lock().clone_from(&catalog.erases_at_last_swap);
        }
        Ok(())
    }

    fn bring_strays_home(&self, throttle: &mut Throttle<'_>) -> Result<(), Error> {
        let planes = u64::from(self.flash.drive.geometry().planes_per_die);
        while throttle.rest() {
            // Filling the emptiest die makes room on the fullest. Among equals the newest block
            // goes first, since a log frees its oldest next and that saves moving them.
            let room = |stray: &Stray| self.flash.pool(stray.to_die).available();
            let Some(stray) = self.strays().into_iter().max_by_key(room) else { break };
            if room(&stray) == 0 {
                self.flash.check_power()?;
                return Err(self.flash.worn_out(stray.to_die));
            }
            let _moving = stray.block.moving.lock();
            if let Some(target) = self.flash.take_on(stray.to_die, 0)? {
                let erased = stray.block.relocate(stray.lane, target, throttle)?;
                self.swapper.erases.fetch_add(erased * planes, Ordering::Relaxed);
            }
        }
        Ok(())
    }

    fn strays(&self) -> Vec<Stray> {
        let seats = self.flash.seats.lock().physical.clone();
        let mut strays = Vec::new();
        for tenant in self.tenants() {
            for block in tenant.blocks() {
                let state = block.state.lock();
                for (lane, (held, logical_die)) in state.lanes.iter().zip(&tenant.dies).enumerate()
                {
                    let to_die = seats[*logical_die as usize];
                    if let Some(from_die) = held.map(|held| held.segment.die)
                        && from_die != to_die
                    {
                        strays.push(Stray { block: Arc::clone(&block), lane, from_die, to_die });
                    }
                }
            }
        }
        strays
    }
}
