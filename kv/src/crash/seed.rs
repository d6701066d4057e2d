//! One number that decides a whole crash.

/// The upper half places the crash, as a share of the run, so that shrinking the number moves the
/// crash earlier and shrinking the program keeps it in about the same place. The lowest byte
/// picks the fault. All of it seeds what the crash destroys.
#[derive(Clone, Copy)]
pub(super) struct Seed(pub(super) u64);

impl Seed {
    /// A seed that crashes at `point`.
    pub(super) fn new(point: u64, operations: u64, fault: usize, luck: u64) -> Self {
        let share = (u128::from(point) << 32).div_ceil(u128::from(operations) + 1);
        Self((share as u64) << 32 | luck & 0xffff_ff00 | fault as u64)
    }

    /// An index below `faults`.
    pub(super) fn fault(self, faults: usize) -> usize {
        usize::from(self.0 as u8) % faults
    }

    /// From 0 to `operations`, which is after the last of them.
    pub(super) fn point(self, operations: u64) -> u64 {
        ((u128::from(self.0 >> 32) * (u128::from(operations) + 1)) >> 32) as u64
    }

    pub(super) fn draw(self, index: u64) -> u64 {
        xxhash_rust::xxh3::xxh3_64_with_seed(&index.to_le_bytes(), self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::Seed;

    #[test]
    fn every_point_has_a_seed_and_the_extremes_are_the_ends() {
        for operations in [0, 1, 2, 999, 65_537] {
            for point in 0..=operations {
                let seed = Seed::new(point, operations, 3, u64::MAX);
                assert_eq!((seed.point(operations), seed.fault(5)), (point, 3));
            }
            assert_eq!((Seed(0).point(operations), Seed(!0).point(operations)), (0, operations));
        }
    }
}
