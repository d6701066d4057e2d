//! A disk that fills while other programs work on the store's file.

#![allow(unsafe_code)]

use std::process::Command;

use flashblox_kv::crash::Outcome;
use flashblox_kv::flashblox::{Device, Isolation, VirtualSsdSpec};
use flashblox_kv::{Db, Error};

use crate::{Store, records};

/// Writes a little, runs the shell command `squeeze`, and writes until that fails for lack of space.
/// After `relieve` it writes on without a reopen. A disk that is full already may refuse the open.
pub(crate) fn run_out(store: &Store<'_>, squeeze: &str, relieve: &str) -> Outcome {
    let db = match store.open() {
        Err(error @ Error::NoSpace { .. }) => {
            println!("the open said: {error}");
            records::check(store, 1)?;
            run(relieve)?;
            store.open()?
        }
        outcome => {
            let db = outcome?;
            write_until_full(store, &db, squeeze)?;
            run(relieve)?;
            db
        }
    };
    records::append(&db, 500)?;
    let count = records::count(&db)?;
    db.close()?;
    records::check(store, count)
}

fn write_until_full(store: &Store<'_>, db: &Db, squeeze: &str) -> Outcome {
    match records::append(db, 3).and_then(|()| db.sync()) {
        Ok(()) | Err(Error::NoSpace { .. }) => {}
        Err(error) => return Err(error.into()),
    }
    unmap_pages(store);
    run(squeeze)?;
    let first = records::count(db)?;
    let (count, error) = (first..first + 100_000)
        .find_map(|number| Some((number, records::insert(db, number).err()?)))
        .ok_or("the disk never filled")?;
    println!("insert {} said: {error}", count - first);
    if !matches!(error, Error::NoSpace { .. }) {
        return Err(error.into());
    }
    assert_eq!(records::count(db)?, count);
    records::check_holds(db, count)
}

/// Appends to a block that has holes on both sides, after `squeeze`. The block has its space, so the
/// append must work even where the kernel wants space for the holes too.
pub(crate) fn append_beside_holes(store: &Store<'_>, memory_map: bool, squeeze: &str) -> Outcome {
    let device = Device::image(store.path).memory_map(memory_map).open()?;
    let ssd = device.alloc_virtual_ssd("raw", VirtualSsdSpec::new(Isolation::Unisolated))?;
    let mut blocks = (0..96).map(|tag| ssd.alloc_block(tag)).collect::<Result<Vec<_>, _>>()?;
    // Far enough in for read-ahead to have reached its largest folios.
    let (_last, open) = (blocks.pop(), blocks.swap_remove(81));
    blocks.into_iter().try_for_each(|block| ssd.free_block(block))?;
    ssd.trim()?;
    let expected = Vec::from_iter((0..ssd.block_size()).map(|at| (at % 251) as u8));
    ssd.write_data(&open, &expected[..100])?;
    ssd.sync(&[&open])?;

    unmap_pages(store);
    run(squeeze)?;
    let mut found = Vec::new();
    expected[100..].chunks(3000).try_for_each(|bytes| ssd.write_data(&open, bytes))?;
    ssd.sync(&[&open])?;
    ssd.read_onto(&open, 0, expected.len(), &mut found)?;
    if found == expected { Ok(()) } else { Err("the block is not as written".into()) }
}

/// As under memory pressure. No other program can evict a page while it is mapped.
fn unmap_pages(store: &Store<'_>) {
    for addresses in store.mapped_addresses() {
        // SAFETY: these are shared maps of a file, so their content stays.
        unsafe { libc::madvise(addresses.start as _, addresses.len(), libc::MADV_DONTNEED) };
    }
}

fn run(script: &str) -> Outcome {
    let status = Command::new("bash").args(["-c", script]).status()?;
    if status.success() { Ok(()) } else { Err(format!("{script:?} failed: {status}").into()) }
}

/// Reads past the end of a map that is not the store's, and so must die.
pub(crate) fn raise_foreign_bus_error(store: &Store<'_>) -> Outcome {
    use std::os::fd::AsRawFd;
    let _db = store.open()?;
    let empty = std::fs::File::create_new(store.path.with_extension("empty"))?;
    let no_core = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the address is mapped, and reading it ends the process.
    let byte = unsafe {
        libc::setrlimit(libc::RLIMIT_CORE, &raw const no_core);
        let (anywhere, file) = (std::ptr::null_mut(), empty.as_raw_fd());
        let page = libc::mmap(anywhere, 1, libc::PROT_READ, libc::MAP_SHARED, file, 0);
        page.cast::<u8>().read_volatile()
    };
    Err(format!("the read gave {byte}").into())
}
