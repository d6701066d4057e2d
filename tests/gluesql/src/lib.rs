//! GlueSQL's storage traits on typed tables. Each statement runs in a transaction of the store.
//!
//! It exists to run GlueSQL's own test suite, which checks the store against expectations that were
//! written elsewhere: `cargo test --manifest-path tests/gluesql/Cargo.toml`.

mod indexes;
mod rows;

use std::collections::BTreeMap;

use flashblox_kv::{Db, Table};
use gluesql_core::chrono::NaiveDateTime;
use gluesql_core::data::{self, Key, Schema, Value};
use gluesql_core::error::{Error, Result};
use gluesql_core::store::{CustomFunction, CustomFunctionMut, Transaction};
use serde::{Deserialize, Serialize};

/// A SQL database in a store.
pub struct Storage {
    db: Db,
    transaction: Option<flashblox_kv::Transaction>,
    definitions: Table<String, Definition>,
    /// By table and key.
    rows: Table<(String, Vec<u8>), Row>,
    /// Table, index, indexed value and the row's key.
    index_entries: Table<(String, String, Vec<u8>, Vec<u8>), ()>,
    functions: Table<String, data::CustomFunction>,
    /// GlueSQL borrows functions, so they are also kept decoded.
    loaded_functions: BTreeMap<String, data::CustomFunction>,
}

#[derive(Serialize, Deserialize)]
struct Definition {
    schema: Schema,
    created: NaiveDateTime,
}

#[derive(Serialize, Deserialize)]
struct Row {
    key: Key,
    values: Vec<Value>,
    /// Each index and the row's value in it. After `ALTER TABLE` they could not be worked out.
    indexed: Vec<(String, Vec<u8>)>,
}

fn failed(error: flashblox_kv::Error) -> Error {
    Error::StorageMsg(error.to_string())
}

impl Storage {
    /// Opens the database in `db`, and makes it if it is absent.
    pub fn new(db: Db) -> flashblox_kv::Result<Storage> {
        let functions = db.table("functions")?;
        Ok(Storage {
            definitions: db.table("definitions")?,
            rows: db.table("rows")?,
            index_entries: db.table("index-entries")?,
            loaded_functions: functions.iter().collect::<flashblox_kv::Result<_>>()?,
            functions,
            transaction: None,
            db,
        })
    }

    /// The planner reads before a statement's transaction begins.
    fn read<T>(&self, read: impl FnOnce(&flashblox_kv::Transaction) -> T) -> T {
        match &self.transaction {
            Some(transaction) => read(transaction),
            None => read(&self.db.transaction()),
        }
    }

    fn end_transaction(&mut self, commits: bool) -> Result<()> {
        let transaction = self.transaction.take().ok_or_else(no_transaction)?;
        let outcome = if commits { transaction.commit() } else { Ok(()) };
        let functions = self.functions.iter().collect::<flashblox_kv::Result<_>>();
        self.loaded_functions = functions.map_err(failed)?;
        outcome.map_err(failed)
    }
}

fn open<T>(transaction: &mut Option<T>) -> Result<&mut T> {
    transaction.as_mut().ok_or_else(no_transaction)
}

fn no_transaction() -> Error {
    Error::StorageMsg("no transaction is open".into())
}

impl Transaction for Storage {
    fn begin(&mut self, autocommit: bool) -> Result<bool> {
        match self.transaction {
            Some(_) if autocommit => Ok(false),
            Some(_) => Err(Error::StorageMsg("a transaction is open already".into())),
            None => {
                self.transaction = Some(self.db.transaction());
                Ok(autocommit)
            }
        }
    }

    fn rollback(&mut self) -> Result<()> {
        self.end_transaction(false)
    }

    fn commit(&mut self) -> Result<()> {
        self.end_transaction(true)
    }
}

impl CustomFunction for Storage {
    fn fetch_function(&self, name: &str) -> Result<Option<&data::CustomFunction>> {
        Ok(self.loaded_functions.get(&name.to_uppercase()))
    }

    fn fetch_all_functions(&self) -> Result<Vec<&data::CustomFunction>> {
        Ok(self.loaded_functions.values().collect())
    }
}

impl CustomFunctionMut for Storage {
    fn insert_function(&mut self, function: data::CustomFunction) -> Result<()> {
        let name = function.func_name.to_uppercase();
        open(&mut self.transaction)?.table(&self.functions).insert(&name, &function);
        self.loaded_functions.insert(name, function);
        Ok(())
    }

    fn delete_function(&mut self, name: &str) -> Result<()> {
        let name = name.to_uppercase();
        open(&mut self.transaction)?.table(&self.functions).remove(&name);
        self.loaded_functions.remove(&name);
        Ok(())
    }
}
