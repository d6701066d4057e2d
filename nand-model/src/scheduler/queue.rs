//! The order in which one die takes up its commands: by class, then by weighted fair share.
//!
//! Fair sharing is start-time fair queueing. Each flow has a virtual clock, which runs by the die
//! time it is given divided by its weight, and the flow whose clock is furthest behind goes next.

use std::collections::VecDeque;

use super::{Class, CommandId};

/// Once higher classes have overtaken the oldest command for this long, it goes next.
/// Otherwise endless reads would hold a program or erase back for ever.
const MAX_OVERTAKING_NS: u64 = 20_000_000;

/// Keeps the division by a weight precise.
const VIRTUAL_TICKS_PER_NS: u64 = 1 << 10;

/// Who shares a first-come queue: one owner with a weight, or everyone who has none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct FlowKey {
    pub(super) class: Class,
    pub(super) weighted_owner: Option<u32>,
}

struct Flow {
    key: FlowKey,
    virtual_time: u128,
    commands: VecDeque<CommandId>,
}

#[derive(Default)]
pub(super) struct DieQueue {
    flows: Vec<Flow>,
    /// For each class, the virtual time at which its last command started.
    virtual_now: [u128; Class::COUNT],
    overtaking_since_ns: Option<u64>,
    len: usize,
}

impl DieQueue {
    #[inline]
    pub(super) fn push(&mut self, key: FlowKey, id: CommandId) {
        self.flow(key).commands.push_back(id);
        self.len += 1;
    }

    /// The command whose turn it is.
    #[inline]
    pub(super) fn choose(&mut self, now_ns: u64) -> Option<CommandId> {
        if self.len == 0 {
            self.overtaking_since_ns = None;
            return None;
        }
        let mut best: Option<((Class, u128, u64), CommandId)> = None;
        let mut oldest: Option<(Class, CommandId)> = None;
        for flow in &self.flows {
            let Some(&head) = flow.commands.front() else { continue };
            let rank = (flow.key.class, flow.virtual_time, head.serial);
            if best.is_none_or(|(best_rank, _)| rank < best_rank) {
                best = Some((rank, head));
            }
            if oldest.is_none_or(|(_, id)| head.serial < id.serial) {
                oldest = Some((flow.key.class, head));
            }
        }
        let (((best_class, ..), best), (oldest_class, oldest)) = (best?, oldest?);
        if oldest_class > best_class
            && now_ns - *self.overtaking_since_ns.get_or_insert(now_ns) < MAX_OVERTAKING_NS
        {
            return Some(best);
        }
        self.overtaking_since_ns = None;
        Some(if oldest_class > best_class { oldest } else { best })
    }

    #[inline]
    pub(super) fn remove(&mut self, key: FlowKey, id: CommandId) {
        let commands = &mut self.flow(key).commands;
        if commands.front() == Some(&id) {
            commands.pop_front();
        } else {
            commands.retain(|queued| *queued != id);
        }
        self.len -= 1;
    }

    /// Accounts for die time that a flow is about to be given.
    #[inline]
    pub(super) fn charge(&mut self, key: FlowKey, die_ns: u64, weight: u32) {
        let flow = self.flow(key);
        let start = flow.virtual_time;
        flow.virtual_time += u128::from(die_ns * VIRTUAL_TICKS_PER_NS / u64::from(weight));
        let now = &mut self.virtual_now[key.class as usize];
        *now = start.max(*now);
    }

    #[inline]
    fn flow(&mut self, key: FlowKey) -> &mut Flow {
        let index = self.flows.iter().position(|flow| flow.key == key).unwrap_or_else(|| {
            self.flows.push(Flow { key, virtual_time: 0, commands: VecDeque::new() });
            self.flows.len() - 1
        });
        let flow = &mut self.flows[index];
        if flow.commands.is_empty() {
            // An idle flow saves up no credit.
            flow.virtual_time = flow.virtual_time.max(self.virtual_now[key.class as usize]);
        }
        flow
    }
}
