//! Which keys the damage that has been met so far affects.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::engine::{Engine, ReadView};
use crate::error::Error;
use crate::key::{Key, Span};

/// The keys of bad values are remembered up to this much memory.
const MAX_BAD_VALUE_BYTES: usize = 4 << 20;

/// Some keys in `span` cannot be read.
#[derive(Clone)]
pub(crate) struct Affected {
    pub(crate) span: Span,
    pub(crate) cause: String,
}

/// The large values that have failed a read since the store was opened.
#[derive(Default)]
pub(in crate::engine) struct BadValues(Mutex<Noted>);

#[derive(Default)]
struct Noted {
    /// The sequence number and the cause.
    by_key: BTreeMap<Key, (u64, String)>,
    bytes: usize,
}

impl BadValues {
    #[cold]
    pub(in crate::engine) fn note(&self, key: &[u8], sequence: u64, error: &Error) {
        let (Some(cause), mut noted) = (error.as_cause(), self.0.lock()) else { return };
        let bytes = size_of::<Affected>() + key.len() + cause.len();
        let has_room = noted.bytes < MAX_BAD_VALUE_BYTES;
        match noted.by_key.get_mut(key) {
            Some(old) => *old = (sequence, cause).max(old.clone()),
            None if has_room => {
                noted.bytes += bytes;
                noted.by_key.insert(key.into(), (sequence, cause));
            }
            None => {}
        }
    }
}

impl Engine {
    /// All that is known to be unreadable now.
    pub(crate) fn known_damage(&self) -> Vec<Affected> {
        let read_view = self.read_view();
        [self.open_losses(&read_view), self.open_bad_values(&read_view)].concat()
    }

    /// The losses that are not shown to be healed, in the order of their starts.
    pub(in crate::engine) fn open_losses(&self, read_view: &ReadView) -> Vec<Affected> {
        let (tables, mut read_view) = (&self.context.tables, read_view.clone());
        if tables.space.bad_reads() > 0
            && let Ok(Some(view)) = read_view.view.with_stand_ins(tables)
        {
            read_view.view = view;
        }
        let losses = read_view.view.version.losses.iter();
        let open =
            losses.filter(|loss| !read_view.has_healed(tables, loss, &loss.span).unwrap_or(false));
        let mut affected: Vec<_> =
            open.map(|loss| Affected { span: loss.span.clone(), cause: loss.cause() }).collect();
        affected.sort_by(|a, b| a.span.start.cmp(&b.span.start));
        affected
    }

    fn open_bad_values(&self, read_view: &ReadView) -> Vec<Affected> {
        let noted = self.bad_values.0.lock().by_key.clone().into_iter();
        let reader = read_view.reader(self);
        let open = noted.filter(|(key, (sequence, _))| {
            reader.sequence_of(key).is_ok_and(|now| now == Some(*sequence))
        });
        open.map(|(key, (_, cause))| Affected { span: Span::of_key(&key), cause }).collect()
    }
}
