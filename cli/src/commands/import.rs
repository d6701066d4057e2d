//! `blox import`

use std::collections::BTreeMap;
use std::io::Write;
use std::iter;
use std::path::PathBuf;
use std::time::SystemTime;

use clap::builder::NonEmptyStringValueParser;
use flashblox_kv::{DEFAULT_KEYSPACE, Db, Keyspace, KeyspaceOptions};

use crate::failure::{Failure, Outcome};
use crate::files::{Input, cannot_read};
use crate::store::{Access, StoreArgs, sync_and_close};
use crate::terminal::{self, counted};
use crate::transfer::{Entry, Loader, Reader};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The output of `blox export` or of RocksDB's `ldb dump --hex`; - is standard input
    file: PathBuf,

    /// Put the records in this keyspace, not the one that the file names
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    keyspace: Option<String>,
}

pub(crate) fn run(args: Args) -> Outcome {
    let Input { name, bytes, reader } = Input::open(&args.file)?;
    let progress = terminal::progress_bar("importing", bytes);
    let reader = Reader::new(progress.wrap_read(reader));
    let mut reader = reader.map_err(|error| cannot_read(&name, error))?;
    let bad_line = |line, problem: Failure, imported| {
        let imported = counted(imported, "record");
        Failure::new(format_args!("{name}: line {line}: {problem} (imported {imported} before it)"))
    };

    // Read an entry before creating the store, so that a wrong file leaves no store behind.
    let first =
        reader.next_entry().map_err(|problem| bad_line(reader.line_number(), problem, 0))?;
    if first.is_none() {
        // Only a warning: a failed export leaves an empty file, but so does an empty store.
        terminal::warn(format_args!("{name} holds no records"));
    }
    let db = args.store.open(Access::Create)?;
    let mut importer = Importer {
        db: &db,
        destination: args.keyspace,
        keyspaces: BTreeMap::new(),
        loader: Loader::new(&db),
        expired: 0,
    };
    let outcome = importer.import(first, || reader.next_entry());
    let (imported, expired) = (importer.loader.stored, importer.expired);
    drop(importer);
    let closed = sync_and_close(db);
    progress.finish_and_clear();

    if let (Err(_), Err(failure)) = (&outcome, &closed) {
        terminal::warn(format_args!("the imported records may not be durable: {failure}"));
    }
    outcome.map_err(|problem| bad_line(reader.line_number(), problem, imported))?;
    closed?;
    if reader.lacks_ldb_count() {
        terminal::warn(
            "the dump does not end with \"Keys in range\", so it may have been cut short",
        );
    }
    if expired > 0 {
        terminal::warn(format_args!("{} had already expired", counted(expired, "record")));
    }
    Ok(writeln!(terminal::stdout(), "imported {}", counted(imported, "record"))?)
}

struct Importer<'a> {
    db: &'a Db,
    destination: Option<String>,
    /// By the name that the file gives.
    keyspaces: BTreeMap<String, Keyspace>,
    loader: Loader<'a>,
    expired: u64,
}

impl Importer<'_> {
    fn import(
        &mut self,
        first: Option<Entry>,
        mut next: impl FnMut() -> Outcome<Option<Entry>>,
    ) -> Outcome {
        let mut entries = first.map(Ok).into_iter().chain(iter::from_fn(|| next().transpose()));
        let outcome = entries.try_for_each(|entry| self.apply(entry?));
        // The records before a bad line stay.
        self.loader.store_waiting()?;
        outcome
    }

    fn apply(&mut self, entry: Entry) -> Outcome {
        match entry {
            Entry::Keyspace { name, compression } => {
                self.loader.store_waiting()?;
                self.open_keyspace(&name, Some(KeyspaceOptions::new().compression(compression)))?;
            }
            Entry::Record { keyspace, key, value, expiry } => {
                let name = keyspace.as_deref().unwrap_or(DEFAULT_KEYSPACE);
                self.open_keyspace(name, None)?;
                self.loader.add(&self.keyspaces[name], (&key, &value, expiry))?;
                self.expired += u64::from(expiry.is_some_and(|expiry| expiry <= SystemTime::now()));
            }
        }
        Ok(())
    }

    fn open_keyspace(&mut self, name: &str, options: Option<KeyspaceOptions>) -> Outcome {
        if options.is_some() || !self.keyspaces.contains_key(name) {
            let earlier = self.destination.as_ref().and(self.keyspaces.keys().next());
            if let Some(earlier) = earlier.filter(|&earlier| earlier != name) {
                let problem =
                    format!("--keyspace would merge the keyspaces {earlier:?} and {name:?}");
                return Err(Failure::new(problem));
            }
            let destination = self.destination.as_deref().unwrap_or(name);
            let keyspace = match options {
                Some(options) => self.db.keyspace_with(destination, options)?,
                None => self.db.keyspace(destination)?,
            };
            self.keyspaces.insert(name.to_owned(), keyspace);
        }
        Ok(())
    }
}
