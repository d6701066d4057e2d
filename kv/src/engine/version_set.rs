//! The newest version, with its manifest and its ledger, and the view that readers get.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use flashblox::{Lock, LockGuard, Signal};
use parking_lot::Mutex;

use super::view::{Frozen, View};
use crate::error::Result;
use crate::manifest::Manifest;
use crate::memtable::Memtable;
use crate::storage::Space;
use crate::tree::{Edit, Ledger, LogPosition, Part, RunId, TableBlocks, Version};

pub(crate) struct VersionSet {
    view: ArcSwap<View>,
    view_change: Mutex<()>,
    books: Lock<Books>,
    /// A copy of what `books` has, for those who must not wait for its lock.
    table_slack_bytes: AtomicU64,
    /// Numbers for tables and runs.
    next_id: AtomicU64,
    changed: Arc<Signal>,
}

/// What is kept of the newest version only.
pub(super) struct Books {
    pub(super) manifest: Manifest,
    pub(super) ledger: Ledger,
    pub(super) table_blocks: TableBlocks,
}

/// The sole right to change the version. What is looked up under it stays true until its commit.
pub(super) struct Editor<'a> {
    set: &'a VersionSet,
    pub(super) books: LockGuard<'a, Books>,
    /// Takes the place of an empty active memtable, at the instant that the commit shows.
    pub(super) next_active: Option<Arc<Memtable>>,
}

impl VersionSet {
    /// `changed` is notified of each new view.
    pub(super) fn new(view: View, books: Books, changed: Arc<Signal>) -> VersionSet {
        let runs = &view.version.runs;
        let ids =
            runs.iter().flat_map(|run| run.parts.iter().map(Part::id).chain([run.id.number()]));
        VersionSet {
            next_id: (ids.max().unwrap_or(0) + 1).into(),
            view: ArcSwap::from_pointee(view),
            view_change: Mutex::default(),
            table_slack_bytes: books.table_blocks.slack_bytes().into(),
            books: Lock::new(books),
            changed,
        }
    }

    /// For a short look. It touches no reference count that other threads share.
    #[inline]
    pub(crate) fn view(&self) -> Guard<Arc<View>> {
        self.view.load()
    }

    pub(super) fn held_view(&self) -> Arc<View> {
        self.view.load_full()
    }

    pub(super) fn version(&self) -> Arc<Version> {
        self.view().version.clone()
    }

    /// The newest version, with all that has expired by `now_ms` counted as garbage.
    pub(super) fn aged_version(&self, now_ms: u64) -> Arc<Version> {
        if self.view().version.total().next_expiry_ms <= now_ms {
            let mut editor = self.edit();
            editor.books.manifest.age(now_ms);
            editor.publish();
        }
        self.version()
    }

    /// What no table uses of the tables' blocks.
    pub(crate) fn table_slack_bytes(&self) -> u64 {
        self.table_slack_bytes.load(Relaxed)
    }

    pub(super) fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    pub(super) fn edit(&self) -> Editor<'_> {
        Editor { set: self, books: self.books.lock(), next_active: None }
    }

    /// Sends new writes to `fresh`. The memtable before it, which ends at `log_end`, awaits its flush.
    pub(super) fn freeze(&self, fresh: Arc<Memtable>, log_end: LogPosition) {
        self.change_view(|view| {
            let memtable = std::mem::replace(&mut view.active, fresh);
            let log_start =
                view.frozen.first().map_or(view.version.flushed, |newest| newest.log_end);
            if log_end != log_start {
                view.frozen.insert(0, Frozen { memtable, log_end });
            }
        });
    }

    fn change_view(&self, change: impl FnOnce(&mut View)) {
        let changing = self.view_change.lock();
        let mut view = View::clone(&self.view());
        change(&mut view);
        let old = self.view.swap(Arc::new(view));
        drop((changing, old));
        self.changed.notify_all();
    }
}

impl Editor<'_> {
    pub(super) fn version(&self) -> &Version {
        self.books.manifest.version()
    }

    /// The number of a run that is newer than all others.
    pub(super) fn newest_run_id(&self) -> RunId {
        RunId::in_level_0(self.set.new_id())
    }

    /// Gives the bytes written.
    pub(super) fn commit(mut self, space: &Space, mut edit: Edit) -> Result<u64> {
        let Books { manifest, ledger, table_blocks } = &mut *self.books;
        let bytes = manifest.commit(space, ledger, &edit)?;
        edit.ledger.take().into_iter().for_each(|changes| ledger.apply(changes));
        table_blocks.apply(&edit);
        self.set.table_slack_bytes.store(table_blocks.slack_bytes(), Relaxed);
        self.publish();
        Ok(bytes)
    }

    /// For a follower, which reads versions and makes none.
    pub(super) fn replace(mut self, books: Option<Books>, view: View) {
        if let Some(books) = books {
            self.set.table_slack_bytes.store(books.table_blocks.slack_bytes(), Relaxed);
            *self.books = books;
        }
        self.set.change_view(|current| *current = view);
    }

    fn publish(&self) {
        let version = self.books.manifest.version().clone();
        self.set.change_view(|view| {
            view.frozen.pop_if(|oldest| oldest.log_end == version.flushed);
            view.version = version;
            if let Some(active) = &self.next_active {
                view.active = active.clone();
            }
        });
    }
}
