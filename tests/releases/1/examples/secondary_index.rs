//! Users by id, with an index by city. Transactions keep the two in step while threads race to
//! move the same users, and a snapshot reads both as they were at one moment.

use flashblox_kv::{Db, Error, Keyspace};

const CITIES: [&str; 3] = ["Lagos", "Lima", "Oslo"];
const USERS: [&str; 4] = ["u1", "u2", "u3", "u4"];

struct Directory {
    db: Db,
    /// Id to city.
    users: Keyspace,
    /// City, a zero byte and id, to nothing.
    by_city: Keyspace,
}

fn index_key(city: &[u8], id: &[u8]) -> Vec<u8> {
    [city, b"\0", id].concat()
}

impl Directory {
    fn new(db: Db) -> Result<Self, Error> {
        Ok(Self { users: db.keyspace("users")?, by_city: db.keyspace("users-by-city")?, db })
    }

    /// If another thread moves the user after the `get`, the closure runs again. Without that,
    /// both would remove the same old entry and the user would be listed in two cities.
    fn set_city(&self, id: &str, city: &str) -> Result<(), Error> {
        self.db.transact(|tx| {
            if let Some(old_city) = tx.get(&self.users, id)? {
                tx.remove(&self.by_city, index_key(&old_city, id.as_bytes()));
            }
            tx.insert(&self.users, id, city);
            tx.insert(&self.by_city, index_key(city.as_bytes(), id.as_bytes()), "");
            Ok(())
        })
    }

    fn residents(&self, city: &str) -> Result<Vec<String>, Error> {
        let snapshot = self.db.snapshot();
        let prefix = index_key(city.as_bytes(), b"");
        let mut ids = Vec::new();
        for key in snapshot.prefix(&self.by_city, &prefix).keys() {
            let id = &key?[prefix.len()..];
            assert_eq!(snapshot.get(&self.users, id)?.as_deref(), Some(city.as_bytes()));
            ids.push(String::from_utf8_lossy(id).into_owned());
        }
        Ok(ids)
    }

    fn keep_moving(&self, stride: usize) -> Result<(), Error> {
        for turn in 0..1000 {
            let city = CITIES[turn * stride % CITIES.len()];
            self.set_city(USERS[turn % USERS.len()], city)?;
            self.residents(city)?;
        }
        Ok(())
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let directory = Directory::new(Db::open(folder.path().join("users.blox"))?)?;

    std::thread::scope(|scope| {
        let other = scope.spawn(|| directory.keep_moving(2));
        directory.keep_moving(1)?;
        other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;

    let mut listed = 0;
    for city in CITIES {
        let residents = directory.residents(city)?;
        println!("{city}: {residents:?}");
        listed += residents.len();
    }
    assert_eq!(listed, USERS.len(), "each user is in exactly one city");
    Ok(())
}
