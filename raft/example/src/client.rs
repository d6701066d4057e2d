//! A client that finds the leader, and sends a request again until it has an answer.

use std::io;
use std::time::Duration;

use flashblox_raft::{Batch, Error, Outcome, Session};
use tokio::time::{Instant, sleep, timeout};

use crate::wire::{Connection, Reply, Request, Status};

const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Why a request failed.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The group answered, and trying again will not help.
    #[error(transparent)]
    Refused(Error),
    /// The client's patience ran out. A write may still apply.
    #[error("gave up after {0:?}; the last attempt, at {1}")]
    GaveUp(Duration, String),
    /// The request is too long, the server could not handle it, or the reply makes no sense.
    #[error("{0}")]
    Protocol(String),
}

/// Makes one request at a time.
#[derive(Debug)]
pub struct Client {
    /// How long it keeps trying.
    pub patience: Duration,
    /// How long it waits for one member.
    pub attempt_timeout: Duration,
    /// The one to ask is first.
    addresses: Vec<String>,
    connection: Option<Connection>,
    session: Option<Session>,
}

fn wrong_reply() -> Failure {
    Failure::Protocol("the reply is of the wrong kind".into())
}

impl Client {
    /// A client of the group that has members at some of these addresses.
    pub fn new(addresses: impl IntoIterator<Item = String>) -> Client {
        Client {
            patience: Duration::from_secs(60),
            attempt_timeout: Duration::from_secs(6),
            addresses: addresses.into_iter().collect(),
            connection: None,
            session: None,
        }
    }

    /// Applies `batch` once, however many attempts that takes.
    pub async fn write(&mut self, batch: Batch) -> Result<Outcome, Failure> {
        let session = match self.session.take() {
            Some(session) => session,
            None => match self.call(&Request::OpenSession).await? {
                Reply::Session(session) => session,
                _ => return Err(wrong_reply()),
            },
        };
        let write = self.session.insert(session).next(batch);
        match self.call(&Request::Write(write)).await {
            Ok(Reply::Written(outcome)) => Ok(outcome),
            Ok(_) => Err(wrong_reply()),
            Err(failure) => {
                self.session
                    .take_if(|_| matches!(failure, Failure::Refused(Error::SessionExpired { .. })));
                Err(failure)
            }
        }
    }

    /// The newest value of `key`. With `stale`, what the first member to answer has.
    pub async fn get(
        &mut self,
        keyspace: &str,
        key: &[u8],
        stale: bool,
    ) -> Result<Option<Vec<u8>>, Failure> {
        let request = Request::Get { keyspace: keyspace.into(), key: key.to_vec().into(), stale };
        match self.call(&request).await? {
            Reply::Value(value) => Ok(value.map(|value| value.into_vec())),
            _ => Err(wrong_reply()),
        }
    }

    /// What the leader knows. With `stale`, what the first member to answer does.
    pub async fn status(&mut self, stale: bool) -> Result<Status, Failure> {
        match self.call(if stale { &Request::Status } else { &Request::LeaderStatus }).await? {
            Reply::Status(status) => Ok(status),
            _ => Err(wrong_reply()),
        }
    }

    /// Sends `request` until a member serves it.
    pub async fn call(&mut self, request: &Request) -> Result<Reply, Failure> {
        if self.addresses.is_empty() {
            return Err(Failure::Protocol("no member's address was given".into()));
        }
        let start = Instant::now();
        loop {
            let attempt = timeout(self.attempt_timeout, self.attempt(request)).await;
            let (cause, leader) = match attempt.unwrap_or_else(|late| Err(late.into())) {
                Ok(Reply::Failed(error)) => match &error {
                    Error::NotLeader { leader, .. } => (error.to_string(), leader.clone()),
                    Error::Unavailable | Error::CatchingUp { .. } | Error::Stopped { .. } => {
                        (error.to_string(), None)
                    }
                    _ => return Err(Failure::Refused(error)),
                },
                Ok(Reply::Refused(reason)) => return Err(Failure::Protocol(reason)),
                Ok(reply) => return Ok(reply),
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                    return Err(Failure::Protocol(format!("{}: {error}", self.addresses[0])));
                }
                Err(error) => (error.to_string(), None),
            };
            if start.elapsed() >= self.patience {
                return Err(Failure::GaveUp(
                    self.patience,
                    format!("{}: {cause}", self.addresses[0]),
                ));
            }
            self.connection = None;
            self.addresses.rotate_left(1);
            if let Some(leader) = leader {
                self.addresses.retain(|address| *address != leader.address);
                self.addresses.insert(0, leader.address);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn attempt(&mut self, request: &Request) -> io::Result<Reply> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => Connection::open(&self.addresses[0]).await?,
        };
        let reply = connection.call(request).await?;
        self.connection = Some(connection);
        Ok(reply)
    }
}
