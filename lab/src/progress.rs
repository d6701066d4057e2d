//! How long work tells its caller where it stands.

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

type Callback = dyn Fn(&str, f64) + Send + Sync;

/// Receives the stage and the finished share of an experiment, from any thread.
///
/// ```
/// let progress = flashblox_lab::Progress::new(|stage, fraction| {
///     eprintln!("{stage}: {:.0}%", fraction * 100.0);
/// });
/// ```
#[derive(Clone, Default)]
pub struct Progress(Option<Arc<Callback>>);

impl Progress {
    /// Calls `callback` with the name of the current stage and a fraction from 0 to 1.
    pub fn new(callback: impl Fn(&str, f64) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(callback)))
    }

    /// Reports to nobody.
    pub fn silent() -> Self {
        Self(None)
    }

    pub(crate) fn report(&self, stage: &str, done: u64, total: u64) {
        self.report_fraction(stage, done as f64 / total.max(1) as f64);
    }

    pub(crate) fn report_fraction(&self, stage: &str, fraction: f64) {
        if let Some(callback) = &self.0 {
            callback(stage, fraction.clamp(0.0, 1.0));
        }
    }

    /// For `count` pieces of work that go on at once. The whole is their mean.
    pub(crate) fn split(&self, count: usize) -> Vec<Self> {
        let fractions = Arc::new(Mutex::new((vec![0.0; count], 0.0)));
        let piece = |index: usize| {
            let (fractions, whole) = (fractions.clone(), self.clone());
            Self::new(move |stage, fraction| {
                let (fractions, sum) = &mut *fractions.lock();
                *sum += fraction - std::mem::replace(&mut fractions[index], fraction);
                whole.report_fraction(stage, *sum / count as f64);
            })
        };
        (0..count).map(piece).collect()
    }

    /// For one stage of several, which covers the fractions `from` to `to` of the whole.
    pub(crate) fn part(&self, from: f64, to: f64) -> Self {
        let whole = self.clone();
        Self::new(move |stage, done| whole.report_fraction(stage, from + done * (to - from)))
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Progress").finish_non_exhaustive()
    }
}
