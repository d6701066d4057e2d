//! `blox compact`

use std::io::Write;

use indicatif::HumanBytes;

use crate::failure::Outcome;
use crate::store::{Access, StoreArgs};
use crate::terminal;

pub(crate) fn run(store: StoreArgs) -> Outcome {
    let db = store.open(Access::Write)?;
    let before = HumanBytes(db.stats().used_bytes);
    let busy = terminal::spinner("compacting");
    db.compact()?;
    let after = HumanBytes(db.stats().used_bytes);
    db.close()?;
    drop(busy);
    Ok(writeln!(terminal::stdout(), "blocks in use: {before} before, {after} after")?)
}
