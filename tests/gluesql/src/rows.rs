//! Schemas and rows.

use gluesql_core::chrono::Utc;
use gluesql_core::data::{Key, Schema, Value};
use gluesql_core::error::Result;
use gluesql_core::store::{AlterTable, MetaIter, Metadata, RowIter, Store, StoreMut};

use crate::indexes::indexed_values;
use crate::{Definition, Row, Storage, failed, open};

impl Storage {
    fn definition(&self, table: &str) -> Result<Option<Definition>> {
        self.read(|tx| tx.read_table(&self.definitions).get(table)).map_err(failed)
    }

    pub(crate) fn row(&self, table: &str, key: &[u8]) -> Result<Option<Row>> {
        self.read(|tx| tx.read_table(&self.rows).get((table, key))).map_err(failed)
    }

    fn remove_row(&mut self, table: &str, key: &[u8]) -> Result<()> {
        let Some(row) = self.row(table, key)? else { return Ok(()) };
        let tx = open(&mut self.transaction)?;
        for (index, value) in row.indexed {
            tx.table(&self.index_entries).remove((table, index, value, key));
        }
        tx.table(&self.rows).remove((table, key));
        Ok(())
    }
}

impl Store for Storage {
    fn fetch_schema(&self, table: &str) -> Result<Option<Schema>> {
        Ok(self.definition(table)?.map(|definition| definition.schema))
    }

    fn fetch_all_schemas(&self) -> Result<Vec<Schema>> {
        let definitions = self.read(|tx| tx.read_table(&self.definitions).iter());
        definitions.values().map(|it| it.map(|it| it.schema).map_err(failed)).collect()
    }

    fn fetch_data(&self, table: &str, key: &Key) -> Result<Option<Vec<Value>>> {
        Ok(self.row(table, &key.to_cmp_be_bytes()?)?.map(|row| row.values))
    }

    fn scan_data(&self, table: &str) -> Result<RowIter<'_>> {
        let rows = self.read(|tx| tx.read_table(&self.rows).prefix(table)).values();
        Ok(Box::new(rows.map(|row| row.map(|row| (row.key, row.values)).map_err(failed))))
    }
}

impl StoreMut for Storage {
    fn insert_schema(&mut self, schema: &Schema) -> Result<()> {
        let table = &schema.table_name;
        let created = self.definition(table)?.map_or(Utc::now().naive_utc(), |old| old.created);
        let definition = Definition { schema: schema.clone(), created };
        open(&mut self.transaction)?.table(&self.definitions).insert(table, definition);
        Ok(())
    }

    fn delete_schema(&mut self, table: &str) -> Result<()> {
        let tx = open(&mut self.transaction)?;
        tx.table(&self.definitions).remove(table);
        tx.table(&self.rows).remove_prefix(table);
        tx.table(&self.index_entries).remove_prefix(table);
        Ok(())
    }

    fn append_data(&mut self, table: &str, rows: Vec<Vec<Value>>) -> Result<()> {
        let last = self.read(|tx| tx.read_table(&self.rows).prefix(table).next_back());
        let first_number = match last.transpose().map_err(failed)? {
            Some((_, Row { key: Key::U64(number), .. })) => number + 1,
            _ => 0,
        };
        self.insert_data(table, (first_number..).map(Key::U64).zip(rows).collect())
    }

    fn insert_data(&mut self, table: &str, rows: Vec<(Key, Vec<Value>)>) -> Result<()> {
        let Some(schema) = self.fetch_schema(table)? else { return Ok(()) };
        for (key, values) in rows {
            let (stored_key, indexed) = (key.to_cmp_be_bytes()?, indexed_values(&schema, &values)?);
            self.remove_row(table, &stored_key)?;
            let tx = open(&mut self.transaction)?;
            for (index, value) in &indexed {
                tx.table(&self.index_entries).insert((table, index, value, &stored_key), ());
            }
            tx.table(&self.rows).insert((table, stored_key), Row { key, values, indexed });
        }
        Ok(())
    }

    fn delete_data(&mut self, table: &str, keys: Vec<Key>) -> Result<()> {
        keys.iter().try_for_each(|key| self.remove_row(table, &key.to_cmp_be_bytes()?))
    }
}

impl AlterTable for Storage {}

impl Metadata for Storage {
    fn scan_table_meta(&self) -> Result<MetaIter> {
        let definitions = self.read(|tx| tx.read_table(&self.definitions).iter());
        Ok(Box::new(definitions.map(|entry| {
            let (table, Definition { created, .. }) = entry.map_err(failed)?;
            Ok((table, [("CREATED".into(), Value::Timestamp(created))].into()))
        })))
    }
}
