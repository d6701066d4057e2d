//! The arguments that name a store, and the opening of it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::builder::NonEmptyStringValueParser;
use flashblox_kv::flashblox::Device;
use flashblox_kv::{DEFAULT_KEYSPACE, DEFAULT_VIRTUAL_SSD, Db, Keyspace, Salvage, Salvaged};

use crate::bytes::{Notation, Notations, escaped, unescape};
use crate::failure::{Failure, Outcome};
use crate::terminal;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Read,
    Write,
    /// Writes, and makes the store if it is absent.
    Create,
}

#[derive(clap::Args)]
pub(crate) struct StoreArgs {
    /// The store's file
    #[arg(value_name = "DB", value_hint = clap::ValueHint::FilePath)]
    path: PathBuf,

    /// Which store to use, in a file that holds several
    #[arg(long, value_name = "NAME")]
    virtual_ssd: Option<String>,

    #[command(flatten)]
    pub(crate) mapping: MappingArg,
}

#[derive(clap::Args)]
pub(crate) struct MappingArg {
    /// Use plain reads and writes, not a memory map
    #[arg(long)]
    no_mmap: bool,
}

impl MappingArg {
    pub(crate) fn memory_map(&self) -> bool {
        !self.no_mmap
    }
}

impl StoreArgs {
    pub(crate) fn open(&self, access: Access) -> Outcome<Db> {
        if access == Access::Create && self.virtual_ssd.is_none() {
            return Ok(Db::builder().memory_map(self.mapping.memory_map()).open(&self.path)?);
        }
        Ok(self.open_among_others(access)?.0)
    }

    /// Opens the store and warns of any others in the file, which the command does not cover.
    pub(crate) fn open_to_read_all(&self) -> Outcome<Db> {
        let (db, others) = self.open_among_others(Access::Read)?;
        self.warn_of_others(&others);
        Ok(db)
    }

    /// Also returns the names of the file's other virtual SSDs.
    fn open_among_others(&self, access: Access) -> Outcome<(Db, Vec<String>)> {
        let read_only = access == Access::Read;
        let image = Device::image(&self.path).follow(read_only).create(false);
        let image = image.memory_map(self.mapping.memory_map());
        let device = image.open().map_err(|error| match flashblox_kv::Error::from(error) {
            error @ flashblox_kv::Error::Locked { .. } if read_only => Failure::new(format_args!(
                "{error}, which cannot be followed, such as one built with release 1. Stop that \
                 program (`fuser` on the file finds it), or have it call Db::checkpoint and read the copy"
            )),
            error => error.into(),
        })?;
        let name = self.virtual_ssd.as_deref().unwrap_or(DEFAULT_VIRTUAL_SSD);
        let names = device.virtual_ssds().into_iter().map(|ssd| ssd.name().to_owned());
        let others = names.filter(|other| other != name).collect();
        let Some(ssd) = device.find_virtual_ssd(name) else {
            return Err(self.lacks("--virtual-ssd", name, others));
        };
        let builder = Db::builder().read_only(read_only).create(access == Access::Create);
        Ok((builder.open_on(ssd)?, others))
    }

    pub(crate) fn salvage(&self, destination: &Path, includes_doubtful: bool) -> Outcome<Salvaged> {
        let name = self.virtual_ssd.as_deref().unwrap_or(DEFAULT_VIRTUAL_SSD);
        let salvage = Salvage::new().virtual_ssd(name).memory_map(self.mapping.memory_map());
        let salvaged = salvage.include_doubtful(includes_doubtful).run(&self.path, destination)?;
        self.warn_of_others(&salvaged.other_virtual_ssds);
        Ok(salvaged)
    }

    fn warn_of_others(&self, others: &[String]) {
        if self.virtual_ssd.is_none() && !others.is_empty() {
            terminal::warn(format_args!("this leaves out {others:?}; --virtual-ssd chooses one"));
        }
    }

    pub(crate) fn file_bytes(&self) -> Outcome<u64> {
        Ok(self.path.metadata()?.len())
    }

    /// A keyspace that must be there already.
    pub(crate) fn keyspace(&self, db: &Db, name: &str) -> Outcome<Keyspace> {
        db.find_keyspace(name).ok_or_else(|| self.lacks("keyspace", name, db.keyspace_names()))
    }

    fn lacks(&self, kind: &str, name: &str, present: Vec<String>) -> Failure {
        let path = self.path.display();
        Failure::new(format_args!("{path} has no {kind} {name:?}; it has {present:?}"))
    }
}

#[derive(clap::Args)]
pub(crate) struct KeyspaceArg {
    /// The keyspace to use
    #[arg(long = "keyspace", id = "keyspace", value_name = "NAME", default_value = DEFAULT_KEYSPACE)]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    pub(crate) name: String,
}

/// One key of a store.
#[derive(clap::Args)]
pub(crate) struct KeyArgs {
    #[command(flatten)]
    pub(crate) store: StoreArgs,

    /// The key, byte for byte
    key: OsString,

    #[command(flatten)]
    pub(crate) keyspace: KeyspaceArg,

    #[command(flatten)]
    pub(crate) notations: Notations,
}

impl KeyArgs {
    pub(crate) fn key(&self) -> Outcome<Vec<u8>> {
        self.notations.of_keys().parse("KEY", &self.key)
    }

    pub(crate) fn not_found(&self) -> Failure {
        let (typed, notation) = (self.key.as_encoded_bytes(), self.notations.of_keys());
        let (key, advice) = match unescape(typed) {
            Ok(key) if notation == Notation::Escaped => (escaped(&key), ""),
            Ok(key) if key != typed => (escaped(typed), "; if scan printed it, add --escaped"),
            _ => (escaped(typed), ""),
        };
        Failure::new(format_args!("key not found: {key}{advice}"))
    }
}

/// Makes a command's writes survive a power cut, and reports errors that a drop would ignore.
pub(crate) fn sync_and_close(db: Db) -> Outcome {
    db.sync()?;
    Ok(db.close()?)
}
