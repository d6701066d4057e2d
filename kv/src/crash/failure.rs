//! The report of a crash test that failed.

use std::any::Any;
use std::fmt;

use super::Fault;

/// How far a run has got.
pub(super) struct Progress {
    pub(super) stage: &'static str,
    /// Where each crash so far was placed.
    pub(super) crashes: Vec<String>,
}

/// A crash test failed. The message says where it crashed, what went wrong, and how to replay it.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    seed: u64,
    message: String,
}

impl Failure {
    pub(super) fn new(seed: u64, fault: Fault, progress: &Progress, cause: &str) -> Self {
        let stage = progress.stage;
        let message = if progress.crashes.is_empty() {
            format!("{stage} failed without any crash: {cause}")
        } else {
            let crashes = progress.crashes.join(", then ");
            format!(
                "{stage} failed: {cause}\n  {fault:?} at {crashes}\n  \
                 replay it with crash_once({seed:#x})"
            )
        };
        Self { seed, message }
    }

    pub(super) fn unrepeatable(mut self) -> Self {
        self.message += "\n  but that replay passes, so the program does not do the same each time";
        self
    }

    /// What to pass to [`crash_once`](super::CrashTest::crash_once) of the same test.
    pub fn seed(&self) -> u64 {
        self.seed
    }
}

/// `unwrap` and `main` print this form, so it is the readable one.
impl fmt::Debug for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

pub(super) fn describe_panic(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
    format!("panicked: {}", text.unwrap_or("no message"))
}
