use flashblox_kv::{Db, Error};

fn main() -> Result<(), Error> {
    let db = Db::open("app.blox")?; // one file, made if absent
    db.insert("user:1", "ada")?; // survives a process kill
    db.insert("user:2", "grace")?;
    db.sync()?; // and now a power cut
    assert_eq!(db.get("user:1")?.as_deref(), Some("ada".as_bytes()));
    for entry in db.prefix("user:") {
        let (key, value) = entry?;
        println!("{} is {}", key.escape_ascii(), value.escape_ascii());
    }
    db.remove("user:1")
}
