//! A fourth member joins a group whose log no longer reaches back.

use std::path::Path;
use std::time::{Duration, Instant};

use flashblox_raft::flashblox_kv::Db;
use flashblox_raft::{Batch, StateMachine};
use flashblox_raft_example::wire::Request;

use crate::{Result, client_of, start_group, start_member, value};

const VALUE_BYTES: u64 = 1000;
const BATCH_RECORDS: usize = 500;

/// The memory of a process that no file backs: its heap, its stacks, and what the allocator keeps.
fn anonymous_mib(process: u32) -> Result<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
    let kib = line.ok_or("a member has stopped")?.trim().trim_end_matches(" kB");
    Ok(kib.parse::<u64>()?.div_ceil(1024))
}

pub(crate) async fn run(folder: &Path, records: u64) -> Result {
    let folder = tempfile::tempdir_in(folder)?;
    let mut members = start_group(folder.path()).await?;
    let mut client = client_of(&members);
    client.patience = Duration::from_secs(1800);
    for first in (0..records).step_by(BATCH_RECORDS) {
        let add =
            |batch: Batch, key: u64| batch.insert("k", key.to_be_bytes(), value(key, VALUE_BYTES));
        client.write((first..records).take(BATCH_RECORDS).fold(Batch::new(), add)).await?;
    }
    let leader = client.status(false).await?;
    leader.purged.ok_or("the log has all the records, so no snapshot would be sent")?;

    members.push(start_member(4, folder.path())?);
    let watched = [&members[3], &members[leader.id as usize - 1]].map(|member| member.child.id());
    let (start, add) = (Instant::now(), Request::AddMember(4, members[3].address.clone()));
    let joining = tokio::spawn(async move { client.call(&add).await });
    let (mut peaks_mib, mut joined) = ([0; 2], None);
    // It goes on for a moment, through the background work that follows the install.
    while joined.is_none_or(|took| start.elapsed() < took + Duration::from_secs(3)) {
        for (peak_mib, process) in peaks_mib.iter_mut().zip(watched) {
            *peak_mib = anonymous_mib(process)?.max(*peak_mib);
        }
        joined = joined.or(joining.is_finished().then(|| start.elapsed()));
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    joining.await??;
    drop(members);

    let db = Db::open(folder.path().join("member-4.blox"))?;
    let mut count = 0_u64;
    for pair in StateMachine::open(&db, folder.path())?.view().prefix("k", b"") {
        let (key, found) = pair?;
        if key != count.to_be_bytes() || found != value(count, VALUE_BYTES) {
            return Err(format!("record {count} is wrong at the new member").into());
        }
        count += 1;
    }
    if count != records {
        return Err(format!("the new member has {count} records of {records}").into());
    }
    println!("{count} records of {VALUE_BYTES} bytes reached the new member, and all are right");
    println!("it had a vote after {:.1?}", joined.unwrap_or_default());
    println!(
        "peak anonymous memory: {} MiB there, {} MiB at the leader",
        peaks_mib[0], peaks_mib[1]
    );
    Ok(())
}
