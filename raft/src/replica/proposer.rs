//! Decides when the requests that have gathered become a log entry.
//!
//! openraft 0.9 syncs each entry at the leader, alone, before it sends it to the followers. So the
//! requests that arrive meanwhile share the next entry, with its syncs and its round trip.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use openraft::Raft;
use openraft::error::{Fatal, RaftError};
use tokio::sync::mpsc;

use super::proposal::{Proposal, Request};
use super::quota::Quota;
use crate::TypeConfig;
use crate::command::Response;
use crate::error::{Error, Result};

/// The leader syncs one entry while the followers sync the one before. More would only queue.
const ENTRIES_UNDER_WAY: usize = 2;

type Applying = Pin<Box<dyn Future<Output = Result<Response>> + Send>>;

pub(super) struct Proposer {
    // Before `raft`, so that a drop leaves the closing of the store to the storage threads.
    quota: Option<Quota>,
    raft: Raft<TypeConfig>,
    timeout: Duration,
    requests: mpsc::Receiver<Request>,
    /// Received, but not yet in `gathered`.
    next: Option<Request>,
    gathered: Proposal,
    /// Oldest first.
    under_way: VecDeque<(Proposal, Applying)>,
}

impl Proposer {
    pub(super) fn new(
        raft: Raft<TypeConfig>,
        requests: mpsc::Receiver<Request>,
        timeout: Duration,
        quota: Option<Quota>,
    ) -> Proposer {
        let (gathered, under_way) = (Proposal::default(), VecDeque::new());
        Proposer { quota, raft, timeout, requests, next: None, gathered, under_way }
    }

    /// Runs until it is dropped.
    pub(super) async fn run(mut self) {
        loop {
            let ended = poll_fn(|context| self.poll_event(context)).await;
            while self.under_way.len() < ENTRIES_UNDER_WAY {
                self.gather().await;
                if !self.is_worth_an_entry() {
                    break;
                }
                self.propose().await;
            }
            // Last, so that the next entry's sync runs while these callers send their replies.
            if let Some((proposal, result)) = ended {
                proposal.answer(result);
            }
        }
    }

    /// Gives the oldest entry once it has ended, or `None` once a request has arrived in `next`.
    fn poll_event(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<(Proposal, Result<Response>)>> {
        if let Some((_, applying)) = self.under_way.front_mut()
            && let Poll::Ready(result) = applying.as_mut().poll(context)
        {
            return Poll::Ready(self.under_way.pop_front().map(|(proposal, _)| (proposal, result)));
        }
        // With room for an entry `next` is empty, since `run` has proposed all that was full.
        if self.under_way.len() < ENTRIES_UNDER_WAY
            && let Poll::Ready(Some(request)) = self.requests.poll_recv(context)
        {
            self.next = Some(request);
            return Poll::Ready(None);
        }
        Poll::Pending
    }

    /// Takes in the requests that wait. The first that does not fit stays in `next`.
    async fn gather(&mut self) {
        while let Some(request) = self.next.take().or_else(|| self.requests.try_recv().ok()) {
            if !self.gathered.has_room_for(&request) {
                self.next = Some(request);
                return;
            }
            if request.is_abandoned() {
                continue;
            }
            match (self.admit(&request).await, request) {
                (Err(refusal), Request::Write { reply, .. }) => drop(reply.send(Err(refusal))),
                (_, request) => self.gathered.add(request),
            }
        }
    }

    /// Only inserts can be refused. A follower names the leader, whatever room it has itself.
    async fn admit(&mut self, request: &Request) -> Result<()> {
        if let (Some(quota), Request::Write { write, bytes, .. }) = (&mut self.quota, request)
            && write.batch.has_inserts()
            && super::is_leader(&self.raft)
        {
            let sent_bytes: usize = self.under_way.iter().map(|(sent, _)| sent.bytes()).sum();
            quota.admit(*bytes as u64, (sent_bytes + self.gathered.bytes()) as u64).await?;
        }
        Ok(())
    }

    /// An entry overlaps the one before only if it is full, or no smaller. Otherwise the first
    /// request to arrive would get an entry, and its syncs, to itself.
    fn is_worth_an_entry(&self) -> bool {
        let least_bytes = self.under_way.back().map_or(1, |(sent, _)| sent.bytes());
        self.next.is_some() || self.gathered.bytes() >= least_bytes
    }

    async fn propose(&mut self) {
        let (mut proposal, raft) = (std::mem::take(&mut self.gathered), self.raft.clone());
        let submitted = raft.client_write_ff(proposal.take_command()).await;
        let applying = tokio::time::timeout(self.timeout, async move {
            match submitted.map_err(Error::stopped)?.await {
                Ok(Ok(applied)) => Ok(applied.data),
                Ok(Err(refusal)) => Err(Error::of_write(RaftError::APIError(refusal))),
                // openraft has stopped, and tells the cause to any further call.
                Err(_) => {
                    let cause = raft.with_raft_state(|_| ()).await.err();
                    Err(Error::stopped(cause.unwrap_or(Fatal::Stopped)))
                }
            }
        });
        let applying = async move { applying.await.unwrap_or(Err(Error::Unavailable)) };
        self.under_way.push_back((proposal, Box::pin(applying)));
    }
}
