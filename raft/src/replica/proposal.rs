//! The requests that share one log entry, and the callers that wait for it.

use std::iter::repeat_with;
use std::time::SystemTime;

use tokio::sync::oneshot;

use crate::batch::OVERHEAD_BYTES;
use crate::command::{Command, Outcome, Response, Session, Write};
use crate::error::Result;

/// An entry holds this much, or one larger write.
const ENTRY_BYTES: usize = 512 << 10;

type Reply<T> = oneshot::Sender<Result<T>>;

pub(super) enum Request {
    OpenSession(Reply<Session>),
    Write {
        write: Write,
        bytes: usize,
        reply: Reply<Outcome>,
    },
    /// Logs the time, so that keys expire though nothing is written.
    Tick(Reply<()>),
}

impl Request {
    /// Whether its caller has stopped waiting.
    pub(super) fn is_abandoned(&self) -> bool {
        match self {
            Request::OpenSession(reply) => reply.is_closed(),
            Request::Write { reply, .. } => reply.is_closed(),
            Request::Tick(reply) => reply.is_closed(),
        }
    }

    fn bytes(&self) -> usize {
        OVERHEAD_BYTES + if let Request::Write { bytes, .. } = self { *bytes } else { 0 }
    }
}

#[derive(Default)]
pub(super) struct Proposal {
    bytes: usize,
    writes: Vec<Write>,
    writers: Vec<Reply<Outcome>>,
    openers: Vec<Reply<Session>>,
    tickers: Vec<Reply<()>>,
}

impl Proposal {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn has_room_for(&self, request: &Request) -> bool {
        self.bytes == 0 || self.bytes + request.bytes() <= ENTRY_BYTES
    }

    pub(super) fn add(&mut self, request: Request) {
        self.bytes += request.bytes();
        match request {
            Request::OpenSession(reply) => self.openers.push(reply),
            Request::Tick(reply) => self.tickers.push(reply),
            Request::Write { write, reply, .. } => {
                self.writes.push(write);
                self.writers.push(reply);
            }
        }
    }

    /// Moves the writes into a command that carries the present time.
    pub(super) fn take_command(&mut self) -> Command {
        // `ENTRY_BYTES` keeps the count of sessions within its type.
        let (new_sessions, writes) = (self.openers.len() as u16, std::mem::take(&mut self.writes));
        Command { new_sessions, writes, ..Command::at(SystemTime::now()) }
    }

    pub(super) fn answer(self, result: Result<Response>) {
        match result {
            Ok(Response { sessions, outcomes }) => {
                send_each(self.writers, outcomes);
                send_each(self.openers, sessions.into_iter().map(Ok));
                send_each(self.tickers, repeat_with(|| Ok(())));
            }
            Err(error) => {
                send_each(self.writers, repeat_with(|| Err(error.clone())));
                send_each(self.openers, repeat_with(|| Err(error.clone())));
                send_each(self.tickers, repeat_with(|| Err(error.clone())));
            }
        }
    }
}

fn send_each<T>(replies: Vec<Reply<T>>, results: impl IntoIterator<Item = Result<T>>) {
    replies.into_iter().zip(results).for_each(|(reply, result)| drop(reply.send(result)));
}
