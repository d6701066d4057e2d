//! Turns a drive's timings into the nanoseconds that one command needs.

use super::{Command, Operation};
use crate::DriveConfig;
use crate::config::lower_page_of;

/// What a command takes when nothing is in its way.
#[derive(Clone, Copy)]
pub(super) struct Cost {
    pub(super) cells_ns: u64,
    pub(super) channel_ns: u64,
    pub(super) link_ns: u64,
}

impl Cost {
    pub(super) fn die_ns(&self) -> u64 {
        self.cells_ns + self.channel_ns
    }
}

pub(super) struct Costs {
    read_ns: u64,
    program_ns: u64,
    upper_page_extra_ns: u64,
    erase_ns: u64,
    erase_growth_ns_per_cycle: f64,
    channel_ns_per_byte: f64,
    link_ns_per_byte: f64,
    page_bytes: f64,
    pair_distance: u32,
    pub(super) controller_ns: u64,
}

impl Costs {
    pub(super) fn new(config: &DriveConfig) -> Self {
        let timing = &config.timing;
        let ns_per_byte = |mb_per_s: f64| if mb_per_s > 0.0 { 1000.0 / mb_per_s } else { 0.0 };
        Self {
            read_ns: nearest(timing.read_us * 1000.0),
            program_ns: nearest(timing.program_us * 1000.0),
            upper_page_extra_ns: nearest(timing.upper_page_extra_us * 1000.0),
            erase_ns: nearest(timing.erase_us * 1000.0),
            erase_growth_ns_per_cycle: timing.erase_growth_us_per_cycle * 1000.0,
            channel_ns_per_byte: ns_per_byte(timing.channel_mb_per_s),
            link_ns_per_byte: ns_per_byte(timing.host_link_mb_per_s),
            page_bytes: config.geometry.page_bytes.into(),
            pair_distance: config.pair_distance,
            controller_ns: nearest(timing.controller_us * 1000.0),
        }
    }

    #[inline]
    pub(super) fn of(&self, command: &Command) -> Cost {
        let amount = f64::from(command.amount);
        let (cells_ns, bytes) = match command.operation {
            Operation::Read => (self.read_ns, Some(amount)),
            Operation::Program => (self.program_ns(command.page), Some(amount * self.page_bytes)),
            Operation::Copyback => (self.read_ns + self.program_ns(command.page), None),
            Operation::Erase => {
                (self.erase_ns + nearest(amount * self.erase_growth_ns_per_cycle), None)
            }
        };
        // Every phase takes some time, so a waiter always has a later moment to sleep until.
        let channel_ns = bytes.map_or(0, |bytes| nearest(bytes * self.channel_ns_per_byte).max(1));
        let link_ns = bytes.map_or(0, |bytes| nearest(bytes * self.link_ns_per_byte));
        Cost { cells_ns, channel_ns, link_ns }
    }

    #[inline]
    fn program_ns(&self, page: u32) -> u64 {
        let is_slow =
            self.upper_page_extra_ns > 0 && lower_page_of(page, self.pair_distance).is_some();
        self.program_ns + if is_slow { self.upper_page_extra_ns } else { 0 }
    }
}

/// Rounds a time that is not negative, without the call that `f64::round` compiles to.
#[inline]
fn nearest(ns: f64) -> u64 {
    (ns + 0.5) as i64 as u64
}
