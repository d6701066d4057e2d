//! `blox verify`

use std::io::Write;

use indicatif::HumanBytes;

use crate::failure::Outcome;
use crate::store::StoreArgs;
use crate::terminal::{self, counted};

/// The error lists up to this many damaged ranges itself.
const RANGES_IN_ERROR: usize = 8;

pub(crate) fn run(store: StoreArgs) -> Outcome {
    let db = store.open_to_read_all()?;
    let busy = terminal::spinner("verifying");
    let outcome = db.verify();
    drop(busy);
    if outcome.is_err() {
        let damage = db.stats().damage;
        if damage.len() > RANGES_IN_ERROR {
            damage.iter().for_each(|damage| terminal::note(format_args!("damaged: {damage}")));
        }
    }
    let verified = outcome?;
    if verified.damaged_tables > 0 {
        let tables = counted(verified.damaged_tables, "table");
        terminal::warn(format_args!("no key depends on the bad bytes found in {tables}"));
    }
    let (keys, bytes) = (counted(verified.keys, "key"), HumanBytes(verified.bytes));
    Ok(writeln!(terminal::stdout(), "ok: {keys}, {bytes}")?)
}
