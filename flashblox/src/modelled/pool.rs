//! The segments of one die that hold no tenant's data.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use nand_model::Ticket;

use super::flash::Segment;

#[derive(Default)]
pub(super) struct Pool {
    /// Least worn first, which evens out wear within the die.
    erased: BinaryHeap<Reverse<Segment>>,
    erasing: VecDeque<(Segment, Ticket)>,
    pub(super) catalog: Option<Segment>,
    /// Segments taken out of use because a program or erase failed.
    pub(super) retired: u64,
    /// Erases of single blocks, in the die's whole life.
    pub(super) erases: u64,
}

pub(super) enum Offer {
    Ready(Segment),
    /// Ask again when this erase is done.
    After(Ticket),
    Nothing,
}

impl Pool {
    pub(super) fn add_erased(&mut self, segment: Segment) {
        self.erased.push(Reverse(segment));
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
    pub(super) fn take(&mut self, keep: usize) -> Offer {
        if self.available() <= keep {
            return Offer::Nothing;
        }
        match (self.erased.pop(), self.erasing.front()) {
            (Some(Reverse(segment)), _) => Offer::Ready(segment),
            (None, Some((_, erase))) => Offer::After(erase.clone()),
            (None, None) => Offer::Nothing,
        }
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
