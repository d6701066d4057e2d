//! Opens a trace: settles its format, checks it and counts what it holds.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::detect::detect;
use super::fields::quoted;
use super::reader::{Dialect, Reader};
use super::synthetic::{self, Generator, Mix};
use super::{Format, Operation, Record, Requests, SECOND_NS, TimeUnit, TraceError};

/// Where a trace comes from and how to scale it.
#[derive(Clone, Debug)]
pub struct TraceSource {
    path: PathBuf,
    format: Option<Format>,
    time_unit: Option<TimeUnit>,
    device: Option<String>,
    pub(super) rate_scale: f64,
    pub(super) size_scale: f64,
    seed: u64,
    duration: Duration,
}

impl TraceSource {
    /// A file, plain or gzipped, or `synthetic:NAME` for one of [`synthetic_traces`].
    ///
    /// [`synthetic_traces`]: super::synthetic_traces
    pub fn new(path_or_name: impl AsRef<Path>) -> Self {
        Self {
            path: path_or_name.as_ref().into(),
            format: None,
            time_unit: None,
            device: None,
            rate_scale: 1.0,
            size_scale: 1.0,
            seed: 0,
            duration: Duration::from_secs(10),
        }
    }

    /// Reads the file in this format instead of detecting one.
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// The unit of the time column. It overrides the format's own.
    pub fn time_unit(self, time_unit: TimeUnit) -> Self {
        Self { time_unit: Some(time_unit), ..self }
    }

    /// Keeps only the requests to the device of this name.
    pub fn device(self, name: &str) -> Self {
        Self { device: Some(name.into()), ..self }
    }

    /// Makes requests arrive this many times as fast.
    pub fn rate_scale(self, rate_scale: f64) -> Self {
        Self { rate_scale, ..self }
    }

    /// Makes every request this many times as long.
    pub fn size_scale(self, size_scale: f64) -> Self {
        Self { size_scale, ..self }
    }

    /// The seed of a synthetic trace.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// How long a synthetic trace lasts once its rate is scaled; 10 s unless set.
    pub fn duration(self, duration: Duration) -> Self {
        Self { duration, ..self }
    }

    /// Reads the trace through once, so that any error in it shows before a run starts.
    pub fn open(&self) -> Result<Trace, TraceError> {
        for (name, scale) in [("rate", self.rate_scale), ("size", self.size_scale)] {
            if !(1e-6..=1e6).contains(&scale) {
                return Err(TraceError::Setting(format!(
                    "the {name} scale must be from 0.000001 to 1000000, not {scale}"
                )));
            }
        }
        let survey = match self.path.to_str().and_then(|name| name.strip_prefix(synthetic::PREFIX))
        {
            Some(name) => self.survey_synthetic(synthetic::find(name)?)?,
            None => self.survey_file()?,
        };
        Ok(Trace { survey: Arc::new(survey) })
    }

    fn survey_synthetic(&self, mix: &'static Mix) -> Result<Survey, TraceError> {
        if self.format.is_some() || self.time_unit.is_some() || self.device.is_some() {
            return Err(TraceError::Setting(format!(
                "{} is generated, so it takes no format, time unit or device",
                self.path.display()
            )));
        }
        let mut survey = Survey::new(self, Origin::Synthetic(mix));
        let mut records = survey.records(synthetic::NOMINAL_SPAN_BYTES)?;
        while let Some(record) = records.next()? {
            survey.add(&record);
        }
        // It spreads over whatever drive it is given.
        survey.counts.max_end_byte = 0;
        Ok(survey)
    }

    fn survey_file(&self) -> Result<Survey, TraceError> {
        let format = self.format.map_or_else(|| detect(&self.path, self.time_unit), Ok)?;
        let tick_ns = self.time_unit.map_or(format.tick_ns(), TimeUnit::tick_ns);
        // D is what reached the drive; devices without a queue of their own log only Q or C.
        let events: &[_] = if format == Format::Blkparse { &["D", "Q", "C"] } else { &[""] };
        let mut other_devices = Vec::new();
        for event in events {
            let dialect = Dialect { format, tick_ns, event };
            let mut survey = Survey::new(self, Origin::File(dialect));
            let mut reader = Reader::open(&self.path, dialect)?;
            while let Some(record) = reader.next()? {
                if self.keeps(&reader, &record) {
                    survey.add(&record);
                }
            }
            if survey.counts.requests > 0 {
                survey.note_skipped(&reader);
                return Ok(survey);
            }
            if other_devices.is_empty() {
                other_devices = reader.device_names;
            }
        }
        Err(match &self.device {
            Some(device) if !other_devices.is_empty() => {
                let first: Vec<_> = other_devices.iter().take(8).map(|name| quoted(name)).collect();
                TraceError::Setting(format!(
                    "{} has no reads or writes for device {device:?}; its devices include {}",
                    self.path.display(),
                    first.join(", ")
                ))
            }
            _ => self.file_error(format!("found no reads or writes (reading it as {format})")),
        })
    }

    fn keeps(&self, reader: &Reader, record: &Record) -> bool {
        self.device.is_none() || self.device.as_ref() == reader.device_names.get(record.device)
    }

    pub(super) fn file_error(&self, problem: String) -> TraceError {
        TraceError::File { path: self.path.clone(), problem }
    }
}

/// What a trace holds, before any scaling of sizes or fitting to a drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// Reads and writes of at least one byte.
    pub requests: u64,
    /// The reads among them.
    pub reads: u64,
    /// The writes among them.
    pub writes: u64,
    /// Bytes read.
    pub read_bytes: u64,
    /// Bytes written.
    pub write_bytes: u64,
    /// Trims, which no other field includes.
    pub trims: u64,
    /// The latest request's time minus the earliest's.
    pub duration_s: f64,
    /// The largest offset plus length; 0 for a synthetic trace.
    pub max_end_byte: u64,
}

/// A trace that has been checked and can be played any number of times.
#[derive(Clone, Debug)]
pub struct Trace {
    survey: Arc<Survey>,
}

impl Trace {
    /// What the trace holds.
    pub fn counts(&self) -> Counts {
        self.survey.counts
    }

    /// Whether the trace is generated rather than recorded.
    pub fn is_synthetic(&self) -> bool {
        matches!(self.survey.origin, Origin::Synthetic(_))
    }

    /// The format and how it was chosen, or the mix of a synthetic trace.
    pub fn description(&self) -> String {
        let source = &self.survey.source;
        match self.survey.origin {
            Origin::Synthetic(mix) => format!("synthetic {}: {}", mix.name, mix.description()),
            Origin::File(Dialect { format, tick_ns, event }) => {
                let chosen = if source.format.is_some() { "as given" } else { "detected" };
                let mut description = format!("{format} ({chosen})");
                if let Some(unit) = source.time_unit.filter(|_| tick_ns != format.tick_ns()) {
                    description += &format!(", time in {unit}");
                }
                if format == Format::Blkparse {
                    description += &format!(", {event} events");
                }
                description
            }
        }
    }

    /// The bytes its devices cover, laid end to end. A synthetic trace fits any size.
    pub fn span_bytes(&self) -> Option<u64> {
        let ends = self.survey.device_end_bytes.iter();
        (!self.is_synthetic()).then(|| ends.fold(0, |sum: u64, end| sum.saturating_add(*end)))
    }

    /// Streams the trace from its start, fitted to a drive of this capacity and page size.
    pub fn requests(&self, capacity_bytes: u64, page_bytes: u64) -> Result<Requests, TraceError> {
        Requests::new(Arc::clone(&self.survey), capacity_bytes, page_bytes)
    }
}

#[derive(Clone, Copy, Debug)]
enum Origin {
    File(Dialect),
    Synthetic(&'static Mix),
}

/// What the first pass over a trace found.
#[derive(Debug)]
pub(super) struct Survey {
    pub source: TraceSource,
    origin: Origin,
    pub counts: Counts,
    earliest_ns: u128,
    latest_ns: u128,
    /// By device number; 0 for a device that is left out.
    pub device_end_bytes: Vec<u64>,
    pub notes: Vec<String>,
}

impl Survey {
    fn new(source: &TraceSource, origin: Origin) -> Self {
        Self {
            source: source.clone(),
            origin,
            counts: Counts::default(),
            earliest_ns: u128::MAX,
            latest_ns: 0,
            device_end_bytes: Vec::new(),
            notes: Vec::new(),
        }
    }

    fn add(&mut self, record: &Record) {
        let end_byte = record.offset_bytes + record.length_bytes;
        if self.device_end_bytes.len() <= record.device {
            self.device_end_bytes.resize(record.device + 1, 0);
        }
        self.device_end_bytes[record.device] = self.device_end_bytes[record.device].max(end_byte);
        let counts = &mut self.counts;
        let (count, bytes) = match record.operation {
            Operation::Read => (&mut counts.reads, &mut counts.read_bytes),
            Operation::Write => (&mut counts.writes, &mut counts.write_bytes),
            Operation::Trim => return counts.trims += 1,
        };
        *count += 1;
        *bytes = bytes.saturating_add(record.length_bytes);
        counts.requests += 1;
        counts.max_end_byte = counts.max_end_byte.max(end_byte);
        self.earliest_ns = self.earliest_ns.min(record.time_ns);
        self.latest_ns = self.latest_ns.max(record.time_ns);
        counts.duration_s = (self.latest_ns - self.earliest_ns) as f64 / SECOND_NS as f64;
    }

    fn note_skipped(&mut self, reader: &Reader) {
        let skipped = reader.skipped;
        if skipped.text_lines > 0 {
            self.notes
                .push(format!("Lines of headings or summary, skipped: {}.", skipped.text_lines));
        }
        if skipped.empty_requests > 0 {
            let count = skipped.empty_requests;
            self.notes.push(format!("Flushes and requests for no bytes, skipped: {count}."));
        }
        if let Some(device) = &self.source.device {
            let count = reader.device_names.len();
            self.notes.push(format!("Devices: {count}, of which only {device:?} is played."));
        }
    }

    /// Whether the trace's clock is too coarse to tell requests apart.
    pub(super) fn has_whole_seconds(&self) -> bool {
        matches!(self.origin, Origin::File(dialect)
            if dialect.format == Format::Tencent && dialect.tick_ns == SECOND_NS)
    }

    /// `span_bytes` is the address space that a synthetic trace is to cover.
    pub(super) fn records(&self, span_bytes: u64) -> Result<Records, TraceError> {
        let source = &self.source;
        Ok(match self.origin {
            Origin::File(dialect) => {
                Records::File(Box::new((Reader::open(&source.path, dialect)?, source.clone())))
            }
            Origin::Synthetic(mix) => {
                let duration_ns = source.duration.as_nanos() as f64 * source.rate_scale;
                Records::Synthetic(Generator::new(mix, source.seed, duration_ns, span_bytes)?)
            }
        })
    }
}

/// One pass over a trace.
pub(super) enum Records {
    File(Box<(Reader, TraceSource)>),
    Synthetic(Generator),
}

impl Records {
    pub(super) fn next(&mut self) -> Result<Option<Record>, TraceError> {
        match self {
            Self::Synthetic(generator) => Ok(generator.next()),
            Self::File(file) => {
                let (reader, source) = &mut **file;
                loop {
                    match reader.next()? {
                        Some(record) if !source.keeps(reader, &record) => {}
                        record => return Ok(record),
                    }
                }
            }
        }
    }
}
