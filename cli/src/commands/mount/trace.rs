//! The block trace of a mount.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use flashblox_kv::flashblox::VirtualSsd;
use flashblox_lab::trace::TraceRecorder;

use crate::failure::{Failure, Outcome};

/// Stays in memory until [`create_file`](Self::create_file), so that a mount which is refused
/// leaves an earlier trace as it was.
pub(super) struct Trace {
    path: PathBuf,
    recorder: TraceRecorder,
    output: SharedOutput,
}

enum Output {
    Memory(Vec<u8>),
    File(File),
}

#[derive(Clone)]
struct SharedOutput(Arc<Mutex<Output>>);

impl Trace {
    pub(super) fn new(path: &Path) -> Self {
        let output = SharedOutput(Arc::new(Mutex::new(Output::Memory(Vec::new()))));
        Self { path: path.into(), recorder: TraceRecorder::new(output.clone()), output }
    }

    pub(super) fn record(&self, ssd: &VirtualSsd) -> Outcome {
        Ok(self.recorder.record(ssd)?)
    }

    pub(super) fn create_file(&self) -> Outcome {
        let mut output = self.output.lock();
        let Output::Memory(so_far) = &*output else { return Ok(()) };
        let file = File::create(&self.path).and_then(|mut it| it.write_all(so_far).map(|()| it));
        *output = Output::File(file.map_err(|error| cannot_write(&self.path, error))?);
        Ok(())
    }

    pub(super) fn finish(self) -> Outcome {
        self.recorder.finish().map_err(|error| cannot_write(&self.path, error))
    }
}

fn cannot_write(path: &Path, error: io::Error) -> Failure {
    Failure::new(format_args!("cannot write {}: {error}", path.display()))
}

impl SharedOutput {
    fn lock(&self) -> MutexGuard<'_, Output> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Write for SharedOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut *self.lock() {
            Output::Memory(so_far) => so_far.write(bytes),
            Output::File(file) => file.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
