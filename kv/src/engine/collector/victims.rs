//! Which blocks of the value log to clean next.

use crate::storage::{BlockName, Stream};
use crate::tree::Account;

/// The blocks that no more values can be added to.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) struct Closed {
    pub(super) log_serials: u64,
    pub(super) moved_serials: u64,
}

impl Closed {
    pub(in crate::engine) fn contains(&self, name: BlockName) -> bool {
        match name.stream() {
            Stream::LOG => name.serial() < self.log_serials,
            Stream::MOVED_VALUES => name.serial() < self.moved_serials,
            _ => true,
        }
    }
}

/// What one step may take on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Budget {
    pub(super) blocks: usize,
    pub(super) copy_bytes: u64,
    /// A first block may need more than `copy_bytes`, up to this.
    pub(super) most_copy_bytes: u64,
}

/// The first of `candidates` that fit `budget`.
pub(super) fn choose<'a>(
    candidates: impl Iterator<Item = (BlockName, &'a Account)>,
    budget: Budget,
) -> Vec<(BlockName, Account)> {
    let (mut victims, mut copy_bytes) = (Vec::new(), 0);
    for (name, account) in candidates.filter(|(_, it)| it.copy_bytes <= budget.most_copy_bytes) {
        copy_bytes += account.copy_bytes;
        if !victims.is_empty() && (victims.len() >= budget.blocks || copy_bytes > budget.copy_bytes)
        {
            break;
        }
        victims.push((name, account.clone()));
    }
    victims
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(copy_bytes: &[u64], budget: Budget) -> Vec<u64> {
        let account = |&copy_bytes: &u64| Account { copy_bytes, ..Account::default() };
        let accounts: Vec<_> = copy_bytes.iter().map(account).collect();
        let names = (0..).map(|serial| BlockName::new(Stream::LOG, serial));
        choose(names.zip(&accounts), budget).iter().map(|(name, _)| name.serial()).collect()
    }

    #[test]
    fn a_step_keeps_to_its_budget_but_always_takes_a_block_that_there_is_room_for() {
        let budget = Budget { blocks: 3, copy_bytes: 100, most_copy_bytes: 1000 };
        assert_eq!(chosen(&[1, 2, 3, 4], budget), [0, 1, 2]);
        assert_eq!(chosen(&[40, 50, 60], budget), [0, 1]);
        assert_eq!(chosen(&[5000, 500, 10], budget), [1]);
    }
}
