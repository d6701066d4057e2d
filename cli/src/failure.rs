//! How a command fails: a message and an exit status.

use std::error::Error;
use std::fmt::{self, Display};
use std::io;
use std::process::ExitCode;

use crate::terminal;

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub(crate) struct Failure {
    message: String,
    kind: Kind,
}

/// Numbered by exit status.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    /// The reader of stdout, such as `head`, has closed the pipe.
    ClosedPipe = 0,
    Failed = 1,
    Usage = 2,
}

impl Failure {
    /// The work could not be done.
    pub(crate) fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), kind: Kind::Failed }
    }

    /// The arguments are wrong.
    pub(crate) fn usage(message: impl Display) -> Self {
        Self { message: message.to_string(), kind: Kind::Usage }
    }

    pub(crate) fn report(self) -> ExitCode {
        if self.kind != Kind::ClosedPipe {
            terminal::note(format_args!("error: {}", flashblox_text::abridged(&self.message)));
        }
        ExitCode::from(self.kind as u8)
    }
}

impl Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl<E: Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        let error: &(dyn Error + 'static) = &error;
        let mut message = error.to_string();
        for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
            let cause = cause.to_string();
            // The store gives a bare kind as the source of an error that has no number.
            if !message.contains(&cause) && !cause.starts_with("error kind ") {
                message = format!("{message}: {cause}");
            }
        }
        if matches!(error.downcast_ref(), Some(flashblox_kv::Error::Locked { .. })) {
            message.push_str(
                ". Stop the program that has it open (`fuser` on the file finds it) and try again. \
                 Meanwhile get, scan, export, info, verify and checkpoint can read it",
            );
        }
        let kind = match (error.downcast_ref().map(io::Error::kind), error.downcast_ref()) {
            // Errors from files get their path before they come here.
            (Some(io::ErrorKind::BrokenPipe), _) => Kind::ClosedPipe,
            (_, Some(flashblox_lab::Error::Invalid { .. })) => Kind::Usage,
            _ => Kind::Failed,
        };
        Self { message, kind }
    }
}
