//! `blox scan`

use std::ffi::OsString;
use std::io::Write;
use std::ops::Bound;

use crate::bytes::Notations;
use crate::failure::Outcome;
use crate::store::{Access, KeyspaceArg, StoreArgs};
use crate::terminal;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Only keys that start with this
    #[arg(long, value_name = "P", conflicts_with_all = ["from", "to"])]
    prefix: Option<OsString>,

    /// Only this key and those after it
    #[arg(long, value_name = "KEY")]
    from: Option<OsString>,

    /// Only keys before this one
    #[arg(long, value_name = "KEY")]
    to: Option<OsString>,

    /// Start from the last key
    #[arg(long)]
    reverse: bool,

    /// Stop after this many keys
    #[arg(long, value_name = "N")]
    limit: Option<usize>,

    /// Leave out the values
    #[arg(long)]
    keys_only: bool,

    #[command(flatten)]
    keyspace: KeyspaceArg,

    #[command(flatten)]
    notations: Notations,
}

pub(crate) fn run(args: Args) -> Outcome {
    let (keys, values) = (args.notations.of_keys(), args.notations.of_values());
    let parse = |name, typed: &Option<OsString>| {
        typed.as_ref().map(|typed| keys.parse(name, typed)).transpose()
    };
    let prefix = parse("--prefix", &args.prefix)?;
    let from = parse("--from", &args.from)?.map_or(Bound::Unbounded, Bound::Included);
    let to = parse("--to", &args.to)?.map_or(Bound::Unbounded, Bound::Excluded);

    let db = args.store.open(Access::Read)?;
    let keyspace = args.store.keyspace(&db, &args.keyspace.name)?;
    let entries = match prefix {
        Some(prefix) => keyspace.prefix(prefix),
        None => keyspace.range((from, to)),
    };
    if args.keys_only {
        args.print(entries.keys(), |line, key| keys.push(line, &key))
    } else {
        args.print(entries, |line, (key, value)| {
            keys.push(line, &key);
            line.push(b'\t');
            values.push(line, &value);
        })
    }
}

impl Args {
    fn print<T>(
        &self,
        mut entries: impl DoubleEndedIterator<Item = Result<T, flashblox_kv::Error>>,
        format: impl Fn(&mut Vec<u8>, T),
    ) -> Outcome {
        let next = || if self.reverse { entries.next_back() } else { entries.next() };
        let mut line = Vec::new();
        for entry in std::iter::from_fn(next).take(self.limit.unwrap_or(usize::MAX)) {
            line.clear();
            format(&mut line, entry?);
            line.push(b'\n');
            terminal::stdout().write_all(&line)?;
        }
        Ok(())
    }
}
