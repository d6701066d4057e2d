//! Transactions are serializable, also among real threads.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use flashblox::Runtime;
use flashblox_kv::{Bytes, Db, Error, Transaction};

use crate::common::{Rig, draw, on_file};

/// Balances are padded, so that some are large values and cleaning moves them.
fn balance(amount: i64) -> Vec<u8> {
    amount.to_le_bytes().repeat(1 + amount.unsigned_abs() as usize % 64)
}

fn amount(balance: &Bytes) -> i64 {
    i64::from_le_bytes(*balance.first_chunk().unwrap())
}

#[test]
fn money_moves_among_accounts_while_snapshots_check_the_total() {
    let db = Rig::new(&Runtime::native(), 16 << 10, 16 << 10).open();
    let banks = [db.keyspace("north").unwrap(), db.keyspace("south").unwrap()];
    let account = |number: u64| (&banks[number as usize % 2], number.to_be_bytes());
    for (bank, key) in (0..20).map(account) {
        bank.insert(key, balance(100)).unwrap();
    }
    let transfer = |seed: u64| {
        db.transact(|tx| {
            for (number, change) in [(draw(2 * seed, 20), -7), (draw(2 * seed + 1, 20), 7)] {
                let (bank, key) = account(number);
                let before = amount(&tx.get(bank, key)?.unwrap());
                tx.insert(bank, key, balance(before + change));
            }
            let count = tx.get(&db, "transfers")?.map_or(0, |count| amount(&count));
            tx.insert(&db, "transfers", (count + 1).to_le_bytes());
            Ok(())
        })
        .unwrap();
    };
    let total = || {
        let snapshot = db.snapshot();
        banks
            .iter()
            .flat_map(|bank| snapshot.iter(bank))
            .map(|entry| amount(&entry.unwrap().1))
            .sum::<i64>()
    };
    std::thread::scope(|scope| {
        let tellers = [0, 1, 2].map(|teller| {
            scope.spawn(move || (teller * 1000..(teller + 1) * 1000).for_each(transfer))
        });
        while !tellers.iter().all(|teller| teller.is_finished()) {
            assert_eq!(total(), 2000);
        }
    });
    assert_eq!((total(), amount(&db.get("transfers").unwrap().unwrap())), (2000, 3000));
    assert!(db.stats().flushes > 10);
    db.verify().unwrap();
}

fn goes_off_call(db: &Db, doctor: &str) -> Transaction {
    let mut tx = db.transaction();
    if tx.prefix(db, "on-call/").count() > 1 {
        tx.remove(db, format!("on-call/{doctor}"));
    }
    tx
}

#[test]
fn write_skew_is_refused() {
    let (_folder, db) = on_file();
    for _ in 0..50 {
        db.insert("on-call/a", "").unwrap();
        db.insert("on-call/b", "").unwrap();
        let both_have_read = std::sync::Barrier::new(2);
        let leave = |doctor| {
            let tx = goes_off_call(&db, doctor);
            both_have_read.wait();
            tx.commit()
        };
        let outcomes = std::thread::scope(|scope| {
            let other = scope.spawn(|| leave("b"));
            [leave("a"), other.join().unwrap()]
        });
        assert!(matches!(
            outcomes,
            [Ok(()), Err(Error::Conflict)] | [Err(Error::Conflict), Ok(())]
        ));
        assert_eq!(db.prefix("on-call/").count(), 1);
    }
}

/// Whether a transaction that does `read` over the keys b, d and f conflicts with `write`.
fn conflicts(read: impl Fn(&Transaction, &Db), write: impl Fn(&Db)) -> bool {
    let db = Rig::new(&Runtime::native(), 16 << 10, 16 << 10).open();
    ["b", "d", "f"].iter().for_each(|key| db.insert(key, [0; 300]).unwrap());
    let mut tx = db.transaction();
    read(&tx, &db);
    tx.insert(&db, "result", "");
    write(&db);
    // Moving the data about must neither hide a conflict nor make one.
    db.compact().unwrap();
    let conflicts = matches!(tx.commit(), Err(Error::Conflict));
    assert_eq!(db.contains_key("result").unwrap(), !conflicts);
    conflicts
}

#[test]
fn conflicts_are_found_for_exactly_what_was_read() {
    let get = |key| move |tx: &Transaction, db: &Db| drop(tx.get(db, key));
    let insert = |key| move |db: &Db| db.insert(key, "new").unwrap();
    let remove = |key| move |db: &Db| db.remove(key).unwrap();
    assert!(conflicts(get("b"), insert("b")) && conflicts(get("b"), remove("b")));
    assert!(conflicts(get("c"), insert("c")));
    assert!(conflicts(get("b"), |db| db.clear().unwrap()));
    assert!(!conflicts(get("b"), insert("d")));

    let all = |tx: &Transaction, db: &Db| assert_eq!(tx.range(db, "a".."e").count(), 2);
    assert!(
        conflicts(all, insert("c")) && conflicts(all, insert("dd")) && conflicts(all, remove("d"))
    );
    assert!(!conflicts(all, insert("e")));
    let first = |tx: &Transaction, db: &Db| drop(tx.iter(db).next());
    assert!(
        conflicts(first, insert("a"))
            && conflicts(first, remove("b"))
            && !conflicts(first, insert("c"))
    );
    let last = |tx: &Transaction, db: &Db| drop(tx.iter(db).next_back());
    assert!(
        conflicts(last, insert("g"))
            && conflicts(last, insert("f"))
            && !conflicts(last, insert("e"))
    );
}

#[test]
fn an_aborted_transaction_writes_nothing() {
    let (_folder, db) = on_file();
    let outcome: Result<(), _> = db.transact(|tx| {
        tx.insert(&db, "key", "value");
        Err(Error::abort("too little money"))
    });
    assert_eq!(outcome.unwrap_err().to_string(), "the transaction was aborted: too little money");
    assert_eq!(db.get("key").unwrap(), None);
}

#[test]
fn a_checkpoint_is_one_moment_while_writes_go_on() {
    let (folder, db) = on_file();
    let is_done = AtomicBool::new(false);
    let write_all = |round: u64| {
        let mut batch = db.batch();
        (0..200u8).for_each(|key| _ = batch.insert(&db, [key], round.to_le_bytes().repeat(300)));
        batch.commit().unwrap();
    };
    write_all(0);
    let path = folder.path().join("copy.blox");
    std::thread::scope(|scope| {
        scope.spawn(|| (1..500).take_while(|_| !is_done.load(Relaxed)).for_each(write_all));
        db.checkpoint(&path).unwrap();
        is_done.store(true, Relaxed);
    });
    assert!(db.checkpoint(&path).unwrap_err().to_string().contains("already exists"));
    let values: Vec<_> = Db::open(&path).unwrap().iter().map(|entry| entry.unwrap().1).collect();
    assert!(values.len() == 200 && values.iter().all(|value| *value == values[0]));
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 2);
}
