//! Secondary indexes, as ranges over tuples.

use std::ops::Bound::{Excluded, Included};

use gluesql_core::ast::{IndexOperator, OrderByExpr};
use gluesql_core::chrono::Utc;
use gluesql_core::data::{Key, Schema, SchemaIndex, SchemaIndexOrd, Value};
use gluesql_core::error::Result;
use gluesql_core::executor::{RowContext, evaluate_stateless};
use gluesql_core::plan::{StatementPlan, plan_scalar_expr};
use gluesql_core::planner;
use gluesql_core::store::{Index, IndexError, IndexMut, Planner, RowIter, Store, StoreMut};

use crate::{Storage, failed, open};

/// Each index of `schema`, and the bytes by which it sorts this row.
pub(crate) fn indexed_values(schema: &Schema, values: &[Value]) -> Result<Vec<(String, Vec<u8>)>> {
    let columns: Vec<_> = schema.column_defs.iter().flatten().map(|it| it.name.clone()).collect();
    let value_in = |index: &SchemaIndex| {
        let row = RowContext::RefVecData { columns: &columns, values };
        let expression = plan_scalar_expr(index.expr.clone());
        let value = evaluate_stateless(Some(row), &expression)?.try_into()?;
        Ok((index.name.clone(), sortable(value)?))
    };
    schema.indexes.iter().map(value_in).collect()
}

fn sortable(value: Value) -> Result<Vec<u8>> {
    Key::try_from(value)?.to_cmp_be_bytes()
}

impl Index for Storage {
    fn scan_indexed_data(
        &self,
        table: &str,
        index: &str,
        ascending: Option<bool>,
        comparison: Option<(&IndexOperator, Value)>,
    ) -> Result<RowIter<'_>> {
        let entries = self.read(|tx| -> Result<_> {
            let entries = tx.read_table(&self.index_entries);
            let Some((operator, value)) = comparison else {
                return Ok(entries.prefix((table, index)));
            };
            // The name with a zero after it comes next after all entries of this index.
            let (value, next_index) = (sortable(value)?, format!("{index}\0"));
            let (at, empty) = ((table, index, &value[..]), &[][..]);
            let (first, end) = ((table, index, empty), (table, &next_index[..], empty));
            Ok(entries.range(match operator {
                IndexOperator::Lt => (Included(first), Excluded(at)),
                IndexOperator::LtEq => (Included(first), Included(at)),
                IndexOperator::Eq => (Included(at), Included(at)),
                IndexOperator::GtEq => (Included(at), Excluded(end)),
                IndexOperator::Gt => (Excluded(at), Excluded(end)),
            }))
        })?;
        let rows = entries.keys().map(|entry| {
            let (table, _, _, key) = entry.map_err(failed)?;
            let row = self.row(&table, &key)?.ok_or(IndexError::ConflictOnEmptyIndexValueScan)?;
            Ok((row.key, row.values))
        });
        Ok(if ascending == Some(false) { Box::new(rows.rev()) } else { Box::new(rows) })
    }
}

impl Storage {
    fn schema_to_index(&self, table: &str) -> Result<Schema> {
        self.fetch_schema(table)?.ok_or_else(|| IndexError::TableNotFound(table.into()).into())
    }
}

impl IndexMut for Storage {
    fn create_index(&mut self, table: &str, index: &str, column: &OrderByExpr) -> Result<()> {
        let mut schema = self.schema_to_index(table)?;
        if schema.indexes.iter().any(|other| other.name == index) {
            return Err(IndexError::IndexNameAlreadyExists(index.into()).into());
        }
        schema.indexes.push(SchemaIndex {
            name: index.into(),
            expr: column.expr.clone(),
            order: SchemaIndexOrd::Both,
            created: Utc::now().naive_utc(),
        });
        self.insert_schema(&schema)?;
        let rows = self.scan_data(table)?.collect::<Result<_>>()?;
        self.insert_data(table, rows)
    }

    fn drop_index(&mut self, table: &str, index: &str) -> Result<()> {
        let mut schema = self.schema_to_index(table)?;
        if schema.indexes.extract_if(.., |other| other.name == index).count() == 0 {
            return Err(IndexError::IndexNameDoesNotExist(index.into()).into());
        }
        open(&mut self.transaction)?.table(&self.index_entries).remove_prefix((table, index));
        self.insert_schema(&schema)
    }
}

impl Planner for Storage {
    /// GlueSQL's usual steps, and the one that picks indexes.
    fn plan(&self, statement: StatementPlan) -> Result<StatementPlan> {
        let schemas = planner::fetch_schema_map(self, &statement)?;
        planner::validate(&schemas, &statement)?;
        let statement = planner::plan_schemaless(&schemas, statement)?;
        let statement = planner::plan_primary_key(&schemas, statement);
        let statement = planner::plan_index(&schemas, statement);
        Ok(planner::plan_aggregate(planner::plan_hash_join(&schemas, statement)))
    }
}
