//! When the entries of a table expire, in few enough numbers for the manifest.

use super::Garbage;
use crate::codec::{Decoder, Sink};

const STEPS: usize = 16;

/// Entries and large values are scheduled apart, so that one huge value hides no other entry's expiry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Expiry {
    pub(crate) first_ms: u64,
    entries: Schedule,
    values: Schedule,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Schedule {
    bytes: u64,
    /// The time by which each further share of the bytes has expired.
    steps_ms: [u64; STEPS],
}

/// An entry that expires.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Expiring {
    pub(super) at_ms: u64,
    pub(super) weight: u64,
    pub(super) value_bytes: u64,
}

impl Schedule {
    /// `shares` has a time and an amount for each entry, the earliest first.
    fn of(shares: impl Iterator<Item = (u64, u64)> + Clone, first_ms: u64) -> Schedule {
        let bytes: u64 = shares.clone().map(|(_, bytes)| bytes).sum();
        let (mut steps_ms, mut step, mut expired_bytes) = ([first_ms; STEPS], 0, 0);
        for (at_ms, share) in shares.filter(|(_, share)| *share > 0) {
            expired_bytes += share;
            let steps = (expired_bytes * STEPS as u64 / bytes) as usize;
            steps_ms[step..steps].fill(at_ms);
            step = steps;
        }
        Schedule { bytes, steps_ms }
    }

    fn steps_by(&self, now_ms: u64) -> usize {
        self.steps_ms.partition_point(|at_ms| *at_ms <= now_ms)
    }

    fn bytes_by(&self, now_ms: u64) -> u64 {
        self.bytes.saturating_mul(self.steps_by(now_ms) as u64) / STEPS as u64
    }

    fn encode(&self, first_ms: u64, out: &mut Vec<u8>) {
        out.put_varint(self.bytes);
        let mut before_ms = first_ms;
        for at_ms in self.steps_ms {
            out.put_varint(at_ms - std::mem::replace(&mut before_ms, at_ms));
        }
    }

    fn decode(first_ms: u64, decoder: &mut Decoder<'_>) -> Option<Schedule> {
        let (bytes, mut steps_ms, mut before_ms) =
            (decoder.varint()?, decoder.varints()?, first_ms);
        for at_ms in &mut steps_ms {
            before_ms = before_ms.checked_add(*at_ms)?;
            *at_ms = before_ms;
        }
        Some(Schedule { bytes, steps_ms })
    }
}

impl Expiry {
    /// `bytes_of` turns weight into room in the table. Leaves `expiring` empty.
    pub(super) fn of(
        expiring: &mut Vec<Expiring>,
        bytes_of: impl Fn(u64) -> u64,
    ) -> Option<Box<Expiry>> {
        expiring.sort_unstable();
        let first_ms = expiring.first()?.at_ms;
        let mut entries = Schedule::of(expiring.iter().map(|it| (it.at_ms, it.weight)), first_ms);
        entries.bytes = bytes_of(entries.bytes);
        let values = Schedule::of(expiring.iter().map(|it| (it.at_ms, it.value_bytes)), first_ms);
        expiring.clear();
        Some(Box::new(Expiry { first_ms, entries, values }))
    }

    pub(crate) fn all_at(first_ms: u64, garbage: Garbage) -> Expiry {
        let [entries, values] = [garbage.table_bytes, garbage.value_bytes]
            .map(|bytes| Schedule { bytes, steps_ms: [first_ms; STEPS] });
        Expiry { first_ms, entries, values }
    }

    /// What has expired by `now_ms`, less up to one step.
    pub(crate) fn garbage_by(&self, now_ms: u64) -> Garbage {
        Garbage {
            table_bytes: self.entries.bytes_by(now_ms),
            value_bytes: self.values.bytes_by(now_ms),
        }
    }

    /// When `garbage_by` next grows after `now_ms`, if it does.
    pub(crate) fn next_step_ms(&self, now_ms: u64) -> Option<u64> {
        let next = |schedule: &Schedule| schedule.steps_ms.get(schedule.steps_by(now_ms)).copied();
        [&self.entries, &self.values].into_iter().filter_map(next).min()
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.first_ms);
        self.entries.encode(self.first_ms, out);
        self.values.encode(self.first_ms, out);
    }

    pub(super) fn decode(decoder: &mut Decoder<'_>) -> Option<Expiry> {
        let first_ms = decoder.varint()?;
        let (entries, values) =
            (Schedule::decode(first_ms, decoder)?, Schedule::decode(first_ms, decoder)?);
        Some(Expiry { first_ms, entries, values })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_huge_lasting_value_does_not_hide_that_the_rest_have_expired() {
        let expiring = |number| match number {
            500 => Expiring { at_ms: 9999, weight: 16, value_bytes: 1 << 28 },
            at_ms => Expiring { at_ms, weight: 16, value_bytes: 0 },
        };
        let expiry =
            Expiry::of(&mut (1..=1000).map(expiring).collect(), |weight| weight / 10).unwrap();
        let expired = |now_ms| expiry.garbage_by(now_ms).bytes();
        assert_eq!([0, 501, 1000, 9999].map(expired), [0, 800, 1500, 1600 + (1 << 28)]);
        assert_eq!([1000, 9999].map(|now_ms| expiry.next_step_ms(now_ms)), [Some(9999), None]);
    }
}
