//! A panic in a background task, raised by the one part of a program that runs there: its logger.

use flashblox_kv::crash::Outcome;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use crate::{Store, records};

struct PanicsIn(String);

impl Subscriber for PanicsIn {
    fn event(&self, _: &Event<'_>) {
        assert!(std::thread::current().name() != Some(&self.0), "the logger has a bug");
    }

    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// Prints what a writer and then `close` report, and checks that no acknowledged write is lost.
pub(crate) fn panic_in(store: &Store<'_>, task: &str) -> Outcome {
    tracing::subscriber::set_global_default(PanicsIn(task.into()))?;
    let db = store.open()?;
    let (count, error) = (0..100_000)
        .find_map(|number| Some((number, records::insert(&db, number).err()?)))
        .ok_or("no writer heard of a panic")?;
    println!("{error}");
    println!("{}", db.close().err().ok_or("close reported nothing")?);
    records::check(store, count)
}
