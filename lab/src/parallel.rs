//! Independent runs on all cores.

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{panic, thread};

use crate::{Error, Progress};

/// Calls `run` on every input, one thread a core. Outputs are in the order of the inputs.
///
/// A failure stops later inputs from starting. Inputs start in order, so the error returned is
/// that of the first failing input however the threads were scheduled.
pub(crate) fn run_all<I: Sync, T: Send>(
    inputs: &[I],
    progress: &Progress,
    run: impl Fn(&I, &Progress) -> Result<T, Error> + Sync,
) -> Result<Vec<T>, Error> {
    run_at_most(usize::MAX, inputs, progress, run)
}

/// [`run_all`] for runs so large that only `at_once` of them fit in memory.
pub(crate) fn run_at_most<I: Sync, T: Send>(
    at_once: usize,
    inputs: &[I],
    progress: &Progress,
    run: impl Fn(&I, &Progress) -> Result<T, Error> + Sync,
) -> Result<Vec<T>, Error> {
    let pieces = progress.split(inputs.len());
    let next = AtomicUsize::new(0);
    let work = || {
        let mut outputs = Vec::new();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(input) = inputs.get(index) else { return outputs };
            let output = run(input, &pieces[index]);
            pieces[index].report_fraction("running", 1.0);
            if output.is_err() {
                next.fetch_max(inputs.len(), Ordering::Relaxed);
            }
            outputs.push((index, output));
        }
    };
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let mut outputs = thread::scope(|scope| {
        // A thread that cannot be started only costs time: this one works too.
        let others: Vec<_> = (1..cores.min(at_once).min(inputs.len()))
            .filter_map(|_| thread::Builder::new().spawn_scoped(scope, work).ok())
            .collect();
        let mut outputs = work();
        for other in others {
            outputs.extend(other.join().unwrap_or_else(|payload| panic::resume_unwind(payload)));
        }
        outputs
    });
    outputs.sort_by_key(|(index, _)| *index);
    outputs.into_iter().map(|(_, output)| output).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use parking_lot::Mutex;

    use super::*;

    #[test]
    fn outputs_keep_the_order_of_the_inputs() {
        let inputs: Vec<u64> = (0..500).collect();
        let outputs = run_all(&inputs, &Progress::silent(), |n, _| Ok(n * 2)).unwrap();
        assert_eq!(outputs, inputs.iter().map(|n| n * 2).collect::<Vec<_>>());
    }

    #[test]
    fn the_first_failing_input_gives_the_error() {
        let inputs: Vec<u64> = (0..500).collect();
        let run = |n: &u64, _: &Progress| if *n < 77 { Ok(()) } else { Err(Error::failed(n)) };
        assert_eq!(run_all(&inputs, &Progress::silent(), run).unwrap_err().to_string(), "77");
    }

    #[test]
    fn progress_is_the_mean_of_the_runs() {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let sink = seen.clone();
        let progress = Progress::new(move |_, fraction| sink.lock().push(fraction));
        let run = |_: &(), progress: &Progress| {
            progress.report("half", 1, 2);
            Ok(())
        };
        run_at_most(1, &[(), ()], &progress, run).unwrap();
        assert_eq!(*seen.lock(), [0.25, 0.5, 0.75, 1.0]);
    }
}
