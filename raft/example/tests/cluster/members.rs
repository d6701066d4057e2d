use flashblox_raft::{Batch, Error};
use flashblox_raft_example::client::Failure;
use flashblox_raft_example::wire::Request;

use crate::group::{Group, eventually};

#[tokio::test]
async fn a_new_member_catches_up_from_a_snapshot_and_replaces_the_leader() {
    let mut group = Group::of_three().await;
    let mut client = group.client();
    let value = |key: u8| vec![key; 100_000];
    for key in 0..25 {
        client.write(Batch::new().insert("k", [key], value(key))).await.unwrap();
    }
    for id in 1..=3 {
        eventually("a purge", async || group.status(id).await.purged.filter(|&it| it > 20)).await;
    }

    group.start(4).await;
    for (id, at) in [(2, 4), (4, 2)] {
        let clash = client.call(&Request::AddMember(id, group.addresses[&at].clone())).await;
        assert!(matches!(clash, Err(Failure::Refused(Error::Invalid { .. }))), "{clash:?}");
    }
    for _twice in 0..2 {
        client.call(&Request::AddMember(4, group.addresses[&4].clone())).await.unwrap();
    }
    assert_eq!(client.status(false).await.unwrap().voters, [1, 2, 3, 4]);
    for key in 0..25 {
        assert!(group.client_at(4).get("k", &[key], true).await.unwrap() == Some(value(key)));
    }

    let removed = group.leader().await.min(3);
    client.call(&Request::RemoveMember(removed)).await.unwrap();
    group.kill(removed);
    // Of the three that are left, the new member and one other make a majority.
    client.call(&Request::RemoveMember(removed)).await.unwrap();
    group.kill(removed % 3 + 1);
    client.write(Batch::new().insert("k", "after", "")).await.unwrap();
    let status = client.status(false).await.unwrap();
    assert!(status.voters.len() == 3 && !status.addresses.contains_key(&removed), "{status:?}");
}
