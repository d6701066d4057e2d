//! Forks with a store open.

#![allow(unsafe_code)]

use std::io;
use std::os::unix::process::parent_id;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use flashblox_kv::crash::Outcome;
use flashblox_kv::flashblox::{Block, Device, Isolation, VirtualSsd, VirtualSsdSpec};
use flashblox_kv::{Batch, Db, Error, Iter, Snapshot, Transaction, Watcher};

use crate::{Store, records};

/// A child that hangs is killed after this long.
const HANG_S: u32 = 120;

/// One of each kind of handle.
struct Handles {
    db: Db,
    snapshot: Snapshot,
    half_read: Iter,
    batch: Batch,
    transaction: Transaction,
    watcher: Watcher,
    ssd: VirtualSsd,
    block: Block,
}

impl Handles {
    fn new(db: Db, ssd: VirtualSsd) -> Result<Self, Box<dyn std::error::Error>> {
        let (mut half_read, mut batch, mut transaction) = (db.iter(), db.batch(), db.transaction());
        half_read.next().transpose()?;
        batch.insert(&db, "child", "");
        transaction.insert(&db, "child", "");
        let block = ssd.alloc_block(0)?;
        ssd.write_data(&block, b"x")?;
        Ok(Self {
            snapshot: db.snapshot(),
            watcher: db.watch(""),
            db,
            half_read,
            batch,
            transaction,
            ssd,
            block,
        })
    }

    fn assert_useless(self, store: &Store<'_>) {
        let Self { db, snapshot, mut half_read, batch, transaction, mut watcher, ssd, block } =
            self;
        let first_row = |iter: &mut Iter| iter.next().transpose().map(drop);
        let key = 0_u64.to_be_bytes();
        let outcomes: [Result<(), Error>; _] = [
            db.get(key).map(drop),
            db.contains_key(key).map(drop),
            db.insert("child", ""),
            db.remove(key),
            db.clear(),
            db.len().map(drop),
            db.is_empty().map(drop),
            db.get_many([key]).map(drop),
            db.update(key, |_| Some("")).map(drop),
            watcher.recv().map(drop),
            db.watch("").recv().map(drop),
            db.compare_and_swap("child", None, None).map(drop),
            first_row(&mut db.iter()),
            first_row(&mut half_read),
            first_row(&mut snapshot.iter(&db)),
            snapshot.get(&db, key).map(drop),
            snapshot.keyspaces().map(drop),
            db.snapshot().get(&db, key).map(drop),
            transaction.get(&db, "child").map(drop),
            transaction.commit(),
            batch.commit(),
            db.transact(|_| Ok(())),
            db.keyspace("default").map(drop),
            db.drop_keyspace("other"),
            db.sync(),
            db.compact(),
            db.settle(),
            db.verify().map(drop),
            db.checkpoint(store.path.with_extension("copy")),
            db.clone().close(),
            ssd.read_data(&block, 0, &mut [0]).map_err(Into::into),
            ssd.write_data(&block, b"y").map_err(Into::into),
            ssd.alloc_block(1).map(drop).map_err(Into::into),
            ssd.sync(&[&block]).map_err(Into::into),
            ssd.trim().map_err(Into::into),
            ssd.claim().map(drop).map_err(Into::into),
            ssd.free_block(block).map_err(Into::into),
        ];
        for (index, outcome) in outcomes.iter().enumerate() {
            let says_why = |error: &Error| error.to_string().contains("through fork");
            assert!(outcome.as_ref().is_err_and(says_why), "call {index} gave {outcome:?}");
        }
        assert!(db.keyspace_names().is_empty() && db.stats().used_bytes + db.estimated_len() == 0);
        assert!(ssd.list_blocks().is_empty() && ssd.device().virtual_ssds().is_empty());
    }
}

/// The child's number in the parent, and `None` in the child.
fn fork() -> io::Result<Option<libc::pid_t>> {
    // SAFETY: the child uses the allocator, which the C library keeps usable, and the store, which
    // is what is being tested.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            // SAFETY: it has no conditions.
            unsafe { libc::alarm(HANG_S) };
            Ok(None)
        }
        child => Ok(Some(child)),
    }
}

fn end_child(work: impl FnOnce() -> Outcome) -> ! {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    let has_passed = outcome.is_ok_and(|it| it.inspect_err(|why| eprintln!("{why}")).is_ok());
    // SAFETY: it has no conditions.
    unsafe { libc::_exit((!has_passed).into()) }
}

fn raw_ssd(store: &Store<'_>) -> Result<VirtualSsd, Error> {
    let device = Device::image(store.path.with_extension("raw")).block_bytes(4096).open()?;
    Ok(device.alloc_virtual_ssd("raw", VirtualSsdSpec::new(Isolation::Unisolated))?)
}

/// Forks again and again while other threads write. Each child tries and drops its handles, and
/// then uses a store of its own.
pub(crate) fn fork_beside_writers(store: &Store<'_>, forks: u32) -> Outcome {
    let (db, ssd, is_done) = (store.open()?, raw_ssd(store)?, AtomicBool::new(false));
    records::append(&db, 500)?;
    let busy = db.keyspace("busy")?;
    let churn = |db: &Db, key: u32| db.insert((key % 5000).to_be_bytes(), [0; 100]);
    let fork_once = |number| -> Outcome {
        let handles = Handles::new(db.clone(), ssd.clone())?;
        let Some(child) = fork()? else {
            end_child(|| {
                handles.assert_useless(store);
                assert!(matches!(store.open(), Err(Error::Locked { .. })));
                let path = store.path.with_extension(format!("{number}"));
                let own = store.builder.clone().write_buffer_bytes(64 << 10).open(&path)?;
                std::thread::scope(|scope| {
                    let write = || (0..2000).try_for_each(|key| churn(&own, key)).is_ok();
                    let other = scope.spawn(write);
                    assert!(write() && other.join().is_ok_and(|is_ok| is_ok));
                });
                own.close()?;
                Ok(std::fs::remove_file(path)?)
            })
        };
        let mut status = 0;
        // SAFETY: `status` is a valid place.
        unsafe { libc::waitpid(child, &raw mut status, 0) };
        if status == 0 { Ok(()) } else { Err(format!("child {number} ended with {status}").into()) }
    };
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                for key in (0_u32..).take_while(|_| !is_done.load(Relaxed)) {
                    assert!(busy.insert((key % 5000).to_be_bytes(), [0; 100]).is_ok());
                    assert!(key % 1000 != 0 || db.sync().is_ok());
                }
            });
        }
        let outcome = (0..forks).try_for_each(fork_once);
        is_done.store(true, Relaxed);
        outcome
    })?;
    records::check_holds(&db, 500)
}

/// Forks and ends, as a daemon does, with or without dropping the store. The child takes it over.
pub(crate) fn hand_over(store: &Store<'_>, parent_drops: bool) -> Outcome {
    let (db, parent) = (store.open()?, std::process::id());
    records::append(&db, 500)?;
    let (handles, kept) = (Handles::new(db.clone(), raw_ssd(store)?)?, db);
    if fork()?.is_some() {
        if parent_drops {
            drop((handles, kept));
        }
        std::process::exit(0);
    }
    end_child(|| {
        while parent_id() == parent {
            std::thread::sleep(Duration::from_millis(1));
        }
        let before = std::fs::read(store.path)?;
        handles.assert_useless(store);
        // With `kept` the child still has the parent's descriptors and maps when it opens.
        let kept = if parent_drops {
            drop(kept);
            None
        } else {
            Some(kept)
        };
        assert!(std::fs::read(store.path)? == before, "the inherited handles changed the file");

        let own = store.open()?;
        records::append(&own, 500)?;
        drop(kept);
        assert!(matches!(store.open(), Err(Error::Locked { .. })));
        own.close()?;
        records::check(store, 1000)?;
        println!("taken over");
        Ok(())
    })
}
