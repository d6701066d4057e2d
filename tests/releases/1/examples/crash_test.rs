//! Finds a crash bug: a transfer made of two writes that should have been one batch.

use flashblox_kv::Db;
use flashblox_kv::crash::{CrashTest, Outcome};

fn transfer_with_two_writes(db: &Db, from: &str, to: &str) -> Outcome {
    db.remove(from)?;
    db.insert(to, "the deed")?;
    Ok(())
}

fn transfer_with_a_batch(db: &Db, from: &str, to: &str) -> Outcome {
    let mut batch = db.batch();
    batch.remove(db, from);
    batch.insert(db, to, "the deed");
    Ok(batch.commit()?)
}

fn test(transfer: fn(&Db, &str, &str) -> Outcome) -> CrashTest<'static, bool> {
    let program = move |db: &Db, issued: &mut bool| {
        db.insert("ada", "the deed")?;
        db.sync()?;
        *issued = true;
        transfer(db, "ada", "bob")
    };
    let check = |db: &Db, issued: &mut bool| match db.iter().count() {
        owners if *issued && owners != 1 => Err(format!("the deed has {owners} owners").into()),
        _ => Ok(()),
    };
    CrashTest::new(program, check)
}

fn main() -> Outcome {
    let buggy = test(transfer_with_two_writes);
    let failure = buggy.crash_everywhere(1).err().ok_or("the bug was missed")?;
    println!("With two writes, {failure}");
    assert_eq!(buggy.crash_once(failure.seed()), Err(failure));

    let crashes = test(transfer_with_a_batch).crash_everywhere(1)?;
    println!("With a batch, all {crashes} crashes pass.");
    Ok(())
}
