//! A counter that many threads can add to without sharing a cache line.
//!
//! An atomic addition would make a read wait for all its earlier loads. So two threads that share a
//! stripe, as some must among more than sixteen, may lose a count.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

const STRIPES: usize = 16;

#[derive(Default)]
#[repr(align(128))]
struct Stripe(AtomicU64);

#[derive(Default)]
pub(crate) struct Counter([Stripe; STRIPES]);

impl Counter {
    /// Gives what this thread's share was before.
    #[inline]
    pub(crate) fn add(&self, amount: u64) -> u64 {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed));
        let stripe = &self.0[STRIPE.with(|stripe| *stripe) % STRIPES].0;
        let before = stripe.load(Relaxed);
        stripe.store(before + amount, Relaxed);
        before
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.iter().map(|stripe| stripe.0.load(Relaxed)).sum()
    }
}
