//! A bounded record of what each die did.

use std::ops::Range;

use super::{Command, Origin, Span};

#[derive(Default)]
pub(super) struct Timeline {
    pub(super) window_ns: Range<u64>,
    pub(super) max_spans: usize,
    pub(super) spans: Vec<Span>,
}

impl Timeline {
    #[inline]
    pub(super) fn record(&mut self, command: &Command, start_ns: u64, end_ns: u64) {
        let overlaps = end_ns > self.window_ns.start && start_ns < self.window_ns.end;
        if overlaps && self.spans.len() < self.max_spans {
            let Command { die, operation, origin: Origin { owner, class }, .. } = *command;
            self.spans.push(Span { die, owner, class, operation, start_ns, end_ns });
        }
    }
}
