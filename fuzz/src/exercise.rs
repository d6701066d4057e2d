//! What is done with a store once it is on its medium.

use flashblox_kv::flashblox::VirtualSsd;
use flashblox_kv::{Builder, Db};

pub const PLANS: u8 = 2;

pub fn builder() -> Builder {
    Db::builder().write_buffer_bytes(16 << 10).cache_bytes(32 << 10)
}

pub fn key(number: u32) -> String {
    format!("key{number:03}")
}

/// A short plan finds more in the same time, so no plan does everything.
pub fn store(ssd: VirtualSsd, plan: u8) {
    let is_reading = plan % PLANS == 0;
    let Ok(db) = builder().read_only(is_reading).open_on(ssd) else { return };
    if is_reading { read(&db) } else { write(&db) }
}

fn read(db: &Db) {
    let _ = db.verify();
    for keyspace in db.keyspace_names().iter().take(4).filter_map(|name| db.find_keyspace(name)) {
        for key in keyspace.iter().keys().rev().flatten().step_by(5) {
            let _ = keyspace.get(&key);
            keyspace.range(key..).next();
        }
        let _ = keyspace.get(key(61));
    }
    db.stats();
}

fn write(db: &Db) {
    let _ = db.insert(key(16), [1; 400]);
    let _ = db.remove(key(32));
    let _ = db.keyspace("new");
    let _ = db.remove_range(key(90)..key(99));
    let _ = db.settle();
    let _ = db.compact();
    db.iter().for_each(drop);
    db.stats();
}
