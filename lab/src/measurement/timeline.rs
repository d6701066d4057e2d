//! What each die was doing, and for whom, during a short interval of a run.

use std::ops::Range;

use nand_model::{Class, Geometry, Operation};

/// Only this many dies are shown, from the lowest number.
const MAX_LANES: usize = 64;

/// What keeps a die busy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Activity {
    Read,
    Program,
    Erase,
    Gc,
    Migration,
}

#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub(crate) lane: usize,
    pub(crate) start_ns: u64,
    pub(crate) end_ns: u64,
    /// An index into [`Timeline::owners`].
    pub(crate) owner: usize,
    pub(crate) activity: Activity,
}

/// One lane a die, between two times since the start of the run.
#[derive(Clone, Debug)]
pub(crate) struct Timeline {
    pub(crate) lanes: Vec<String>,
    pub(crate) from_ns: u64,
    pub(crate) to_ns: u64,
    pub(crate) owners: Vec<String>,
    pub(crate) spans: Vec<Span>,
}

impl Timeline {
    /// Keeps a report small whatever interval is asked for.
    pub(crate) const MAX_SPANS: usize = 20_000;

    pub(crate) fn new(lanes: Vec<String>, from_ns: u64, to_ns: u64) -> Self {
        Self { lanes, from_ns, to_ns, owners: Vec::new(), spans: Vec::new() }
    }

    /// A drive's commands during `interval_ns`, with times counted from `origin_ns`. It has a lane
    /// for each die that is busy or among `dies`.
    pub(crate) fn of_spans<'a>(
        spans: &[nand_model::Span],
        dies: impl IntoIterator<Item = u32>,
        geometry: &Geometry,
        origin_ns: u64,
        interval_ns: Range<u64>,
        name_of: impl Fn(u32) -> Option<&'a str>,
    ) -> Self {
        let mut dies: Vec<u32> =
            dies.into_iter().chain(spans.iter().map(|span| span.die)).collect();
        dies.sort_unstable();
        dies.dedup();
        dies.truncate(MAX_LANES);
        let per_channel = geometry.dies_per_channel;
        let lanes =
            dies.iter().map(|die| format!("ch {} die {}", die / per_channel, die % per_channel));
        let mut timeline =
            Self::new(lanes.collect(), interval_ns.start - origin_ns, interval_ns.end - origin_ns);
        for span in spans {
            let Ok(lane) = dies.binary_search(&span.die) else { continue };
            let activity = match (span.class, span.operation) {
                (Class::Gc, _) => Activity::Gc,
                (Class::Migration, _) => Activity::Migration,
                (_, Operation::Read) => Activity::Read,
                (_, Operation::Erase) => Activity::Erase,
                _ => Activity::Program,
            };
            let [start_ns, end_ns] =
                [span.start_ns, span.end_ns].map(|ns| ns.saturating_sub(origin_ns));
            timeline.add(
                lane,
                start_ns,
                end_ns,
                name_of(span.owner).unwrap_or("the drive"),
                activity,
            );
        }
        timeline
    }

    /// Adds the part of an activity that falls in the interval. A full timeline ends earlier, so
    /// that a busy die is never shown idle.
    pub(crate) fn add(
        &mut self,
        lane: usize,
        start_ns: u64,
        end_ns: u64,
        owner: &str,
        activity: Activity,
    ) {
        let (start_ns, end_ns) = (start_ns.max(self.from_ns), end_ns.min(self.to_ns));
        if start_ns >= end_ns || lane >= self.lanes.len() {
            return;
        }
        if self.spans.len() >= Self::MAX_SPANS {
            self.to_ns = start_ns;
            return;
        }
        let owner = self.owners.iter().position(|known| known == owner).unwrap_or_else(|| {
            self.owners.push(owner.to_owned());
            self.owners.len() - 1
        });
        self.spans.push(Span { lane, start_ns, end_ns, owner, activity });
    }
}
