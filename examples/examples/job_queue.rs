//! A durable job queue. Jobs are typed records with an index by state and priority. Workers claim
//! them in transactions, and sleep on a watcher while there are none.

use std::path::Path;
use std::time::Duration;

use flashblox_kv::{Db, Table, Transaction};
use serde::{Deserialize, Serialize};

const MAX_ATTEMPTS: u32 = 3;
const WORKERS: usize = 3;

#[derive(Debug, thiserror::Error)]
enum QueueError {
    #[error("there is no job {0}")]
    NoSuchJob(u64),
    #[error("job {0} has been started, and cannot be cancelled")]
    TooLate(u64),
    #[error(transparent)]
    Store(#[from] flashblox_kv::Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum State {
    // These numbers are stored in the index.
    Ready = 0,
    Running = 1,
    Done = 2,
    Failed = 3,
    Cancelled = 4,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Task {
    Email { to: String },
    StopWorker,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Job {
    task: Task,
    /// Zero is the most urgent.
    priority: u8,
    state: State,
    attempts: u32,
}

struct Queue {
    db: Db,
    jobs: Table<u64, Job>,
    /// State, priority and id.
    by_state: Table<(u8, u8, u64), ()>,
}

impl Queue {
    /// Jobs that were running when the last process ended become ready again.
    fn open(path: &Path) -> Result<Queue, QueueError> {
        let db = Db::builder().sync_interval(Duration::from_millis(200)).open(path)?;
        let queue = Queue { jobs: db.table("jobs")?, by_state: db.table("jobs-by-state")?, db };
        for key in queue.by_state.prefix(State::Running as u8).keys() {
            let (_, _, id) = key?;
            queue.db.try_transact(|tx| queue.change(tx, id, |job| job.state = State::Ready))?;
        }
        Ok(queue)
    }

    fn push(&self, task: Task, priority: u8) -> Result<u64, QueueError> {
        let job = Job { task, priority, state: State::Ready, attempts: 0 };
        self.db.try_transact(|tx| {
            let id = tx.table(&self.jobs).last_key_value()?.map_or(1, |(id, _)| id + 1);
            self.store(tx, id, &job);
            Ok(id)
        })
    }

    fn cancel(&self, id: u64) -> Result<(), QueueError> {
        self.db.try_transact(|tx| {
            let job = self.change(tx, id, |job| job.state = State::Cancelled)?;
            // An error undoes the change.
            if job.attempts == 0 { Ok(()) } else { Err(QueueError::TooLate(id)) }
        })
    }

    /// Takes the most urgent job. Of two workers that want the same one, one runs this again.
    fn claim(&self) -> Result<Option<(u64, Job)>, QueueError> {
        self.db.try_transact(|tx| {
            let first = tx.table(&self.by_state).prefix(State::Ready as u8).next().transpose()?;
            let Some(((_, _, id), ())) = first else { return Ok(None) };
            let start =
                |job: &mut Job| (job.state, job.attempts) = (State::Running, job.attempts + 1);
            Ok(Some((id, self.change(tx, id, start)?)))
        })
    }

    fn finish(&self, id: u64, succeeded: bool) -> Result<Job, QueueError> {
        let outcome = |job: &mut Job| {
            job.state = match succeeded {
                true => State::Done,
                false if job.attempts < MAX_ATTEMPTS => State::Ready,
                false => State::Failed,
            };
        };
        self.db.try_transact(|tx| self.change(tx, id, outcome))
    }

    /// Runs jobs until one says to stop.
    fn work(&self) -> Result<(), QueueError> {
        loop {
            // Watching comes before looking, so a job that arrives between the two is not missed.
            let mut arrivals = self.by_state.watch(State::Ready as u8);
            let Some((id, job)) = self.claim()? else {
                arrivals.recv()?;
                continue;
            };
            match job.task {
                Task::Email { to } => self.finish(id, send_email(&to, job.attempts))?,
                Task::StopWorker => return self.finish(id, true).map(drop),
            };
        }
    }

    fn count(&self, state: State) -> Result<u64, QueueError> {
        Ok(self.by_state.prefix(state as u8).try_count()?)
    }

    /// Changes a job and its index entry together.
    fn change(
        &self,
        tx: &mut Transaction,
        id: u64,
        change: impl FnOnce(&mut Job),
    ) -> Result<Job, QueueError> {
        let mut job = tx.table(&self.jobs).get(id)?.ok_or(QueueError::NoSuchJob(id))?;
        tx.table(&self.by_state).remove((job.state as u8, job.priority, id));
        change(&mut job);
        self.store(tx, id, &job);
        Ok(job)
    }

    fn store(&self, tx: &mut Transaction, id: u64, job: &Job) {
        tx.table(&self.jobs).insert(id, job);
        tx.table(&self.by_state).insert((job.state as u8, job.priority, id), ());
    }
}

/// Stands in for real work: one address never answers, and one only at the second attempt.
fn send_email(to: &str, attempt: u32) -> bool {
    to != "nobody" && (to != "flaky" || attempt > 1)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("queue.blox");
    let email = |to: &str| Task::Email { to: to.into() };

    // A first run ends with a job unfinished.
    let queue = Queue::open(&path)?;
    let (unwanted, urgent) = (queue.push(email("alan"), 5)?, queue.push(email("ada"), 0)?);
    assert_eq!(queue.claim()?.map(|(id, _)| id), Some(urgent));
    assert!(matches!(queue.cancel(urgent), Err(QueueError::TooLate(_))));
    queue.cancel(unwanted)?;
    drop(queue);

    let queue = Queue::open(&path)?;
    std::thread::scope(|scope| {
        let workers = [(); WORKERS].map(|()| scope.spawn(|| queue.work()));
        for to in ["grace", "flaky", "edsger", "nobody"].repeat(25) {
            queue.push(email(to), 5)?;
        }
        for _ in 0..WORKERS {
            queue.push(Task::StopWorker, u8::MAX)?;
        }
        workers.into_iter().try_for_each(|worker| {
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })?;

    let (done, failed) = (queue.count(State::Done)?, queue.count(State::Failed)?);
    println!("{} jobs: {done} done, {failed} failed", queue.jobs.len()?);
    assert_eq!((done, failed), (1 + 75 + WORKERS as u64, 25));
    assert_eq!(queue.jobs.len()?, queue.by_state.len()?, "each job has one index entry");
    assert_eq!(queue.jobs.get(urgent)?.map(|job| job.attempts), Some(2));
    Ok(())
}
