//! The segments of one die that hold no tenant's data.

use std::collections::{BTreeSet, VecDeque};

use nand_model::Ticket;

/// The blocks of one number in all planes of a die. They are programmed and erased together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Segment {
    /// Summed over its blocks. It comes first, so that segments sort by wear.
    pub(super) erase_count: u32,
    pub(super) die: u32,
    pub(super) block: u32,
}

#[derive(Default)]
pub(super) struct Pool {
    /// Least worn first.
    erased: BTreeSet<Segment>,
    erasing: VecDeque<(Segment, Ticket)>,
    pub(super) catalog: Option<Segment>,
    /// Segments taken out of use because a program or erase failed.
    pub(super) retired: u64,
    /// Erases of single blocks, in the die's whole life.
    pub(super) erases: u64,
}

/// Which end of a pool to take from. Together they even out wear within a die.
#[derive(Clone, Copy)]
pub(super) enum Choice {
    /// For new data, most of which is soon erased again.
    LeastWorn,
    /// For cold data, which spares the segment further erases.
    MostWorn,
}

pub(super) enum Offer {
    Ready(Segment),
    /// Ask again when this erase is done.
    After(Ticket),
    Nothing,
}

impl Pool {
    pub(super) fn add_erased(&mut self, segment: Segment) {
        self.erased.insert(segment);
    }

    pub(super) fn add_erasing(&mut self, segment: Segment, erase: Ticket) {
        self.erasing.push_back((segment, erase));
    }

    /// Segments that are erased or soon will be.
    pub(super) fn available(&mut self) -> usize {
        self.collect_erased();
        self.erased.len() + self.erasing.len()
    }

    /// Offers a segment if that leaves at least `keep` available.
    pub(super) fn take(&mut self, choice: Choice, keep: usize) -> Offer {
        if self.available() <= keep {
            return Offer::Nothing;
        }
        let erased = match choice {
            Choice::LeastWorn => self.erased.pop_first(),
            Choice::MostWorn => self.erased.pop_last(),
        };
        match (erased, self.erasing.front()) {
            (Some(segment), _) => Offer::Ready(segment),
            (None, Some((_, erase))) => Offer::After(erase.clone()),
            (None, None) => Offer::Nothing,
        }
    }

    /// The erase count of the most worn segment that is or soon will be erased.
    pub(super) fn most_wear(&self) -> u32 {
        let erasing = self.erasing.iter().map(|(segment, _)| segment);
        erasing.chain(self.erased.last()).map(|segment| segment.erase_count).max().unwrap_or(0)
    }

    pub(super) fn erases_under_way(&self) -> Vec<Ticket> {
        self.erasing.iter().map(|(_, erase)| erase.clone()).collect()
    }

    fn collect_erased(&mut self) {
        while let Some((segment, erase)) = self.erasing.pop_front_if(|(_, erase)| erase.is_done()) {
            match erase.wait() {
                Ok(_) => self.add_erased(segment),
                Err(_) => self.retired += 1,
            }
        }
    }
}
