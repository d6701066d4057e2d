//! Single operations of the store, on a file with a warm page cache.
#![expect(missing_docs, clippy::unwrap_used)]

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use flashblox_benches::scattered_key;
use flashblox_kv::Db;

const RECORDS: u64 = 200_000;

fn operations(criterion: &mut Criterion) {
    for value_bytes in [100, 1000] {
        let folder = tempfile::tempdir().unwrap();
        let db = Db::open(folder.path().join("store.blox")).unwrap();
        let value = vec![7; value_bytes];
        (0..RECORDS).for_each(|number| db.insert(scattered_key(number), &value).unwrap());
        db.compact().unwrap();

        let mut group = criterion.benchmark_group(format!("store, {value_bytes}-byte values"));
        let mut measure = |name: &str, operation: &dyn Fn([u8; 16])| {
            let mut keys = (0..RECORDS).cycle().map(scattered_key);
            group.bench_function(name, |bencher| bencher.iter(|| keys.next().map(operation)));
        };
        measure("get", &|key| assert!(db.get(key).unwrap().is_some()));
        measure("get a missing key", &|key| assert!(db.get(&key[..15]).unwrap().is_none()));
        measure("scan 50", &|key| {
            db.range(key..).take(50).for_each(|entry| drop(black_box(entry)))
        });
        measure("overwrite", &|key| db.insert(key, &value).unwrap());
        measure("read and write in a transaction", &|key| {
            db.transact(|tx| tx.get(&db, key).map(|old| _ = tx.insert(&db, key, old.unwrap())))
                .unwrap();
        });
        measure("synced write", &|key| db.insert(key, &value).and_then(|()| db.sync()).unwrap());
    }
}

criterion_group!(benches, operations);
criterion_main!(benches);
