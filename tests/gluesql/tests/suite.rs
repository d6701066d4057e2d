//! Every group of GlueSQL's test suite, on a file.

use flashblox_gluesql::Storage;
use flashblox_kv::Db;
use gluesql_core::prelude::Glue;
use gluesql_test_suite::*;

struct OnFile {
    glue: Glue<Storage>,
    _folder: tempfile::TempDir,
}

impl Tester<Storage> for OnFile {
    fn new(_: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        // The smallest buffer, so that even these few rows go through flushes and compactions.
        let db = Db::builder().write_buffer_bytes(4 << 10).open(folder.path().join("sql.blox"));
        OnFile { glue: Glue::new(Storage::new(db.unwrap()).unwrap()), _folder: folder }
    }

    fn get_glue(&mut self) -> &mut Glue<Storage> {
        &mut self.glue
    }
}

generate_store_tests!(test, OnFile);
generate_alter_table_tests!(test, OnFile);
generate_alter_table_index_tests!(test, OnFile);
generate_custom_function_tests!(test, OnFile);
generate_index_tests!(test, OnFile);
generate_metadata_index_tests!(test, OnFile);
generate_metadata_table_tests!(test, OnFile);
generate_transaction_tests!(test, OnFile);
generate_transaction_alter_table_tests!(test, OnFile);
generate_transaction_index_tests!(test, OnFile);
