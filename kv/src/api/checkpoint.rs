//! Copies one moment of a store into a new file.

use std::path::Path;
use std::sync::mpsc::{self, Receiver, SyncSender};

use flashblox::PartialFile;

use super::Db;
use crate::commit::{Commit, Storing};
use crate::engine::{Engine, Scan};
use crate::error::{Error, Result};
use crate::key::{self, Direction, Span};
use crate::table::Caching;

const COMMIT_BYTES: u64 = 256 << 10;

pub(super) fn write(engine: &Engine, path: &Path) -> Result<()> {
    let failed = |error| Error::io(format!("write a checkpoint to {}", path.display()), error);
    let source = engine.context.space().ssd.device().file_access()?;
    let partial = PartialFile::create(path, source).map_err(failed)?;
    copy(engine, partial.path())?;
    partial.publish().map_err(failed)
}

/// The copy is a store on the native clock, so it gets a thread of its own whatever the source's clock.
fn copy(engine: &Engine, path: &Path) -> Result<()> {
    let (sender, receiver) = mpsc::sync_channel(1);
    let memory_map = engine.context.space().ssd.device().may_map();
    let compressed: Vec<u32> = engine.context.compressed_keyspaces.lock().iter().copied().collect();
    std::thread::scope(|scope| {
        let writer = std::thread::Builder::new()
            .spawn_scoped(scope, || receive(path, memory_map, receiver, &compressed));
        let writer =
            writer.map_err(|error| Error::io("start a thread for the checkpoint", error))?;
        let sent = send(engine, sender, &compressed);
        writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(sent)
    })
}

/// Keyspaces keep their numbers, so the list of them is copied like any other keys.
fn send(engine: &Engine, sender: SyncSender<Commit<'static>>, compressed: &[u32]) -> Result<()> {
    let (mut scan, mut commit) =
        (Scan::new(engine.read_view(), Span::everything(), None), Commit::default());
    scan.caching = Caching::Bypass;
    while let Some(row) = scan.next(engine, Direction::Forward)? {
        let (key, expires_ms) = (row.key, row.expires_ms);
        let keyspace = key::keyspace_of(key);
        let storing = Storing { expires_ms, compress: compressed.binary_search(&keyspace).is_ok() };
        commit.insert_copy(keyspace, key::user_part(key), &row.value(engine)?, storing)?;
        // A receiver that has gone has an error of its own to report.
        if commit.user_bytes + commit.count >= COMMIT_BYTES
            && sender.send(std::mem::take(&mut commit)).is_err()
        {
            break;
        }
    }
    let _ = sender.send(commit);
    Ok(())
}

fn receive(
    path: &Path,
    memory_map: bool,
    receiver: Receiver<Commit<'static>>,
    compressed: &[u32],
) -> Result<()> {
    let copy = Db::builder().cache_bytes(8 << 20).memory_map(memory_map).open(path)?;
    copy.store.engine.context.compressed_keyspaces.lock().extend(compressed);
    for commit in receiver {
        copy.store.engine.write(&commit, || Ok(()))?;
    }
    copy.close()
}
