//! The I/O patterns of μOC0, μOC2 and μOC3 (the paper's Table 1), fitted to a geometry.
//!
//! As in the paper, a page here is one page from every plane of a LUN, and a LUN is a die.

use nand_model::{Drive, Geometry};

use crate::Error;

/// A pattern covers this many blocks, shared out among its LUNs.
const BLOCKS: u32 = 64;
/// Each simulated thread has a stack, so the pattern with a thread for every LUN needs a bound.
const MAX_LUNS: u32 = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Io {
    Read,
    Write,
}

use Io::{Read, Write};

#[derive(Clone)]
pub(super) struct Pattern {
    pub(super) label: String,
    pub(super) threads: Vec<Thread>,
    /// How often each thread visits each of its LUNs.
    pub(super) rounds: u32,
}

/// Goes round its LUNs with synchronous I/Os.
#[derive(Clone)]
pub(super) struct Thread {
    pub(super) luns: Vec<u32>,
    /// How many LUNs one vector addresses.
    pub(super) luns_per_io: usize,
    /// What successive rounds do, repeated. A read among writes takes the page written last.
    pub(super) mix: &'static [Io],
}

impl Thread {
    pub(super) fn new(luns: impl IntoIterator<Item = u32>, mix: &'static [Io]) -> Self {
        Self { luns: luns.into_iter().collect(), luns_per_io: 1, mix }
    }
}

pub(super) fn all(geometry: &Geometry) -> Result<Vec<Pattern>, Error> {
    let page_addresses = geometry.planes_per_die * geometry.sectors_per_page();
    let most_addresses = Drive::MAX_VECTOR_ADDRESSES as u32;
    if page_addresses > most_addresses {
        return Err(Error::invalid(format_args!(
            "sector_bytes: a page from every plane has {page_addresses} sectors, \
             but one vector holds at most {most_addresses}"
        )));
    }
    if geometry.dies() > MAX_LUNS {
        return Err(Error::invalid(format_args!(
            "channels: uFLIP-OC runs on at most {MAX_LUNS} dies, not {}",
            geometry.dies()
        )));
    }
    let patterns = single_lun()
        .into_iter()
        .chain(within_a_channel(geometry))
        .chain(across_channels(geometry, most_addresses / page_addresses));
    let sized = |(label, threads): Labelled| {
        let luns: usize = threads.iter().map(|thread| thread.luns.len()).sum();
        let blocks = (BLOCKS / luns as u32).clamp(1, geometry.blocks_per_plane);
        Pattern { label, threads, rounds: blocks * geometry.pages_per_block }
    };
    Ok(patterns.map(sized).collect())
}

type Labelled = (String, Vec<Thread>);

/// μOC0.
fn single_lun() -> [Labelled; 5] {
    let mixes: [(&str, &[Io]); 5] = [
        ("write", &[Write]),
        ("25-percent-reads", &[Write, Write, Write, Read]),
        ("50-percent-reads", &[Write, Read]),
        ("75-percent-reads", &[Write, Read, Read, Read]),
        ("read", &[Read]),
    ];
    mixes.map(|(name, mix)| (format!("uoc0-{name}"), vec![Thread::new([0], mix)]))
}

/// μOC2.
fn within_a_channel(geometry: &Geometry) -> Vec<Labelled> {
    let mut patterns = Vec::new();
    for (name, mix) in [("write", &[Write]), ("read", &[Read])] {
        let label = |luns, threads| {
            format!("uoc2-{name}-{}-{}", counted(luns, "lun"), counted(threads, "thread"))
        };
        for luns in doublings(geometry.dies_per_channel) {
            let threads = (0..luns).map(|lun| Thread::new([lun], mix)).collect();
            patterns.push((label(luns, luns), threads));
        }
        for luns in doublings(geometry.dies_per_channel).skip(1) {
            patterns.push((label(luns, 1), vec![Thread::new(0..luns, mix)]));
        }
    }
    patterns
}

/// μOC3. The first LUN of every channel is used, however few a pattern addresses at a time.
fn across_channels(geometry: &Geometry, most_pages: u32) -> Vec<Labelled> {
    let luns = (0..geometry.channels).map(|channel| channel * geometry.dies_per_channel);
    let mut patterns = Vec::new();
    for (name, mix) in [("write", &[Write]), ("read", &[Read])] {
        for pages in doublings(geometry.channels.min(most_pages)) {
            let thread = Thread { luns_per_io: pages as usize, ..Thread::new(luns.clone(), mix) };
            patterns.push((format!("uoc3-{name}-vector-{}", counted(pages, "page")), vec![thread]));
        }
        for count in doublings(geometry.channels) {
            let share = |first| luns.clone().skip(first).step_by(count as usize);
            let threads = (0..count as usize).map(|first| Thread::new(share(first), mix)).collect();
            patterns.push((format!("uoc3-{name}-{}", counted(count, "thread")), threads));
        }
        let threads = (0..geometry.dies()).map(|lun| Thread::new([lun], mix)).collect();
        patterns.push((format!("uoc3-{name}-every-lun"), threads));
    }
    if geometry.channels > 1 {
        let apart = luns.zip([&[Read], &[Write]].into_iter().cycle());
        let threads = apart.map(|(lun, mix)| Thread::new([lun], mix)).collect();
        patterns.push(("uoc3-readers-beside-writers".to_owned(), threads));
    }
    patterns
}

/// 1, 2, 4 and so on, ending with `most`.
fn doublings(most: u32) -> impl Iterator<Item = u32> {
    std::iter::successors(Some(1), move |count| (*count < most).then(|| most.min(count * 2)))
}

fn counted(count: u32, noun: &str) -> String {
    format!("{count}-{noun}{}", if count == 1 { "" } else { "s" })
}
