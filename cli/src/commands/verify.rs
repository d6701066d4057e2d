//! `blox verify`

use std::io::Write;

use indicatif::HumanBytes;

use crate::failure::Outcome;
use crate::store::StoreArgs;
use crate::terminal::{self, counted};

pub(crate) fn run(store: StoreArgs) -> Outcome {
    let db = store.open_to_read_all()?;
    let busy = terminal::spinner("verifying");
    let verified = db.verify()?;
    drop(busy);
    let (keys, bytes) = (counted(verified.keys, "key"), HumanBytes(verified.bytes));
    Ok(writeln!(terminal::stdout(), "ok: {keys}, {bytes}")?)
}
