//! A checked description of YCSB's core workload.

use std::sync::Arc;
use std::time::Duration;

use crate::key_chooser::{KeyChooser, RecordRange};
use crate::lengths::Lengths;
use crate::mix::Mix;
use crate::property_reader::PropertyReader;
use crate::record::Schema;
use crate::{Error, Operation, Output, Properties};

/// Java's largest `long`. Record numbers can grow past it without overflow.
const MAX_COUNT: u64 = i64::MAX as u64;
const MAX_SECONDS: f64 = 1e9;
pub(crate) const MAX_THREADS: usize = 4096;
pub(crate) const MAX_TARGET_OPS_PER_S: f64 = 1e9;

/// YCSB's core workload: its records, its mix of operations and their distributions.
#[derive(Clone, Debug)]
pub struct Workload {
    pub(crate) schema: Arc<Schema>,
    pub(crate) mix: Arc<Mix>,
    pub(crate) record_range: RecordRange,
    pub(crate) key_chooser: KeyChooser,
    pub(crate) scan_lengths: Lengths,
    pub(crate) reads_all_fields: bool,
    pub(crate) writes_all_fields: bool,
    pub(crate) loading: LoadSettings,
    pub(crate) time_limit: Option<Duration>,
    pub(crate) warm_up: Option<WarmUp>,
    pub(crate) spins: bool,
    /// 0 sets no limit.
    pub(crate) operation_count: u64,
    threads: usize,
    target_ops_per_s: Option<f64>,
    table: Option<String>,
    output: Output,
    warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct LoadSettings {
    pub(crate) records: u64,
    pub(crate) retries: u64,
    pub(crate) retry_interval: Duration,
    pub(crate) keeps_going: bool,
}

/// Operations before a run, which are not measured. They end at the first of the two limits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WarmUp {
    pub(crate) operations: Option<u64>,
    pub(crate) time_limit: Option<Duration>,
}

impl Workload {
    /// Checks the properties. Those it does not know become [warnings](Self::warnings).
    ///
    /// # Errors
    /// `recordcount` is missing, or a property has an impossible value.
    pub fn new(properties: &Properties) -> Result<Self, Error> {
        let mut reader = PropertyReader::new(properties);
        check_class(&mut reader)?;
        let record_range = record_range(&mut reader)?;
        let operation_count = reader.count("operationcount", 0, 0..=MAX_COUNT)?;
        let mix = Mix::new(&mut reader)?;
        let warm_up = warm_up(&mut reader)?;
        let warm_up_count = warm_up.and_then(|warm_up| warm_up.operations).unwrap_or(0);
        let expected_inserts =
            (operation_count + warm_up_count) as f64 * mix.weight(Operation::Insert);
        let key_chooser = match KeyChooser::new(&mut reader, record_range, expected_inserts) {
            Err(error) if mix.share(Operation::Insert) == 1.0 => {
                reader.tolerate(&error, "the workload only inserts");
                KeyChooser::uniform(record_range)
            }
            outcome => outcome?,
        };
        let scan_lengths = match scan_lengths(&mut reader) {
            Err(error) if mix.weight(Operation::Scan) == 0.0 => {
                reader.tolerate(&error, "the workload makes no scans");
                Lengths::Constant(0)
            }
            outcome => outcome?,
        };
        let target = reader.number("target", 0.0, 0.0..=MAX_TARGET_OPS_PER_S)?;
        let seconds = reader.number("maxexecutiontime", 0.0, 0.0..=MAX_SECONDS)?;
        // A store hands back the whole record whether or not its fields are named.
        reader.flag("readallfieldsbyname", false)?;
        Ok(Self {
            schema: Arc::new(Schema::new(&mut reader)?),
            mix: Arc::new(mix),
            record_range,
            key_chooser,
            scan_lengths,
            reads_all_fields: reader.flag("readallfields", true)?,
            writes_all_fields: reader.flag("writeallfields", false)?,
            loading: loading(&mut reader, record_range)?,
            time_limit: (seconds > 0.0).then(|| Duration::from_secs_f64(seconds)),
            warm_up,
            spins: reader.flag("spin.sleep", false)?,
            operation_count,
            threads: reader.count("threadcount", 1, 1..=MAX_THREADS as u64)? as usize,
            target_ops_per_s: (target > 0.0).then_some(target),
            table: reader.text("table").filter(|&name| name != "usertable").map(str::to_owned),
            output: Output::new(&mut reader)?,
            warnings: reader.into_warnings(),
        })
    }

    /// Warnings about ignored properties, and about a mix that may not be the one meant.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The `recordcount` property.
    pub fn records(&self) -> u64 {
        self.record_range.record_count
    }

    /// The most bytes that one record's key and value take together.
    pub fn max_record_bytes(&self) -> u64 {
        self.schema.max_record_bytes()
    }

    /// The share of the run phase's operations, from 0 to 1, that are of this kind.
    pub fn share(&self, operation: Operation) -> f64 {
        self.mix.share(operation)
    }

    /// Whether the run phase starts with operations that are not measured.
    pub fn has_warmup(&self) -> bool {
        self.warm_up.is_some()
    }

    /// The `threadcount` property.
    pub fn threads(&self) -> usize {
        self.threads
    }

    /// The `target` property, for all threads together. `None` runs flat out.
    pub fn target_ops_per_s(&self) -> Option<f64> {
        self.target_ops_per_s
    }

    /// The `table` property, unless it is YCSB's default of `usertable`.
    pub fn table(&self) -> Option<&str> {
        self.table.as_deref()
    }

    /// The properties that shape YCSB's text output.
    pub fn output(&self) -> &Output {
        &self.output
    }
}

fn check_class(reader: &mut PropertyReader) -> Result<(), Error> {
    let class = reader.text("workload").unwrap_or("core");
    let name = class.rsplit('.').next().unwrap_or(class);
    if ["core", "CoreWorkload"].iter().any(|core| name.eq_ignore_ascii_case(core)) {
        return Ok(());
    }
    Err(reader.invalid("workload", "only site.ycsb.workloads.CoreWorkload is supported"))
}

fn record_range(reader: &mut PropertyReader) -> Result<RecordRange, Error> {
    let record_count = reader.count("recordcount", 0, 1..=MAX_COUNT)?;
    let first = reader.count("insertstart", 0, 0..=MAX_COUNT)?;
    if first >= record_count {
        let problem = format!("must be below recordcount, which is {record_count}");
        return Err(reader.invalid("insertstart", problem));
    }
    let room = record_count - first;
    let count = reader.count("insertcount", room, 1..=MAX_COUNT)?;
    if count > room {
        let problem = format!("must be at most recordcount minus insertstart, which is {room}");
        return Err(reader.invalid("insertcount", problem));
    }
    Ok(RecordRange { record_count, first, count })
}

fn loading(reader: &mut PropertyReader, record_range: RecordRange) -> Result<LoadSettings, Error> {
    let records = reader.count("insertcount", record_range.record_count, 1..=MAX_COUNT)?;
    if records != record_range.count {
        let problem = format!("as in YCSB, a load writes {records} records from insertstart on");
        reader.warn("insertcount", problem);
    }
    let seconds =
        reader.number("core_workload_insertion_retry_interval", 3.0, 0.0..=MAX_SECONDS)?;
    Ok(LoadSettings {
        records,
        retries: reader.count("core_workload_insertion_retry_limit", 0, 0..=MAX_COUNT)?,
        retry_interval: Duration::from_secs_f64(seconds),
        keeps_going: reader.flag("core_workload_insertion_keep_going_on_error", false)?,
    })
}

fn warm_up(reader: &mut PropertyReader) -> Result<Option<WarmUp>, Error> {
    let count = reader.count("warmupoperationcount", 0, 0..=MAX_COUNT)?;
    let seconds = reader.number("warmuptime", 0.0, 0.0..=MAX_SECONDS)?;
    Ok((count > 0 || seconds > 0.0).then(|| WarmUp {
        operations: (count > 0).then_some(count),
        time_limit: (seconds > 0.0).then(|| Duration::from_secs_f64(seconds)),
    }))
}

fn scan_lengths(reader: &mut PropertyReader) -> Result<Lengths, Error> {
    let most = reader.count("maxscanlength", 1000, 0..=MAX_COUNT)?;
    let least = reader.count("minscanlength", most.min(1), 0..=most)?;
    let distribution = reader.choice("scanlengthdistribution", &["uniform", "zipfian"])?;
    Ok(Lengths::between(distribution, least, most))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Draws, mutated, random, seeded_cases, workload};
    use proptest::prelude::*;
    use rand::Rng;

    #[test]
    fn an_impossible_value_names_its_property() {
        for (properties, expected) in [
            ("", "recordcount is not set: must be a whole number from 1 to"),
            ("recordcount=0", "w: line 1: recordcount=0: must be a whole number from 1"),
            ("recordcount=1,000", "recordcount=1,000: must be a whole number"),
            ("recordcount=1.000", "recordcount=1.000: must be a whole number"),
            ("recordcount=9 insertstart=9", "line 2: insertstart=9: must be below recordcount"),
            ("recordcount=9 insertstart=5 insertcount=5", "insertcount=5: must be at most"),
            ("recordcount=9 readproportion=0 updateproportion=0", "readproportion and update"),
            ("recordcount=9 readproportion=0,5", "readproportion=0,5: must be a number"),
            ("recordcount=9 scanproportion=NaN", "scanproportion=NaN: must be a number"),
            ("recordcount=9 requestdistribution=zipf", "must be one of uniform, zipfian,"),
            ("recordcount=9 dataintegrity=ture", "dataintegrity=ture: must be true or false"),
            ("recordcount=9 dataintegrity=true fieldlengthdistribution=uniform", "needs field"),
            (
                "recordcount=9 scanproportion=1 minscanlength=7 maxscanlength=6",
                "minscanlength=7: must be",
            ),
            ("recordcount=9 requestdistribution=latest zipfian_const=-1", "must be a number"),
            (
                "recordcount=9 requestdistribution=zipfian zipfian_const=1 zipfianconstant=2",
                "differs",
            ),
            ("recordcount=9 fieldlength=100000000", "fieldlength of 100000000 with fieldcount"),
            ("recordcount=9 threadcount=5000", "threadcount=5000: must be a whole number from 1"),
            ("recordcount=9 workload=site.ycsb.workloads.TimeSeriesWorkload", "only site.ycsb"),
        ] {
            let message = workload(properties).unwrap_err().to_string();
            assert!(message.contains(expected), "{properties}: {message}");
        }
    }

    #[test]
    fn a_default_left_in_force_gives_ycsbs_mix_and_a_warning() {
        let workload =
            workload("recordcount=9 updateproportion=0.5 insertproportion=0.55").unwrap();
        assert_eq!(
            workload.warnings(),
            ["readproportion is not set: with its default of 0.95 the proportions add up to 2, \
              so the mix is read 47.5%, update 25.0%, insert 27.5%"]
        );
        let mut random = random();
        let drawn = Draws::new(|| workload.mix.choose(random.random()) as u64);
        drawn.assert_shares(&[(0..=0, 0.475), (1..=1, 0.25), (2..=2, 0.275)]);
    }

    #[test]
    fn a_proportion_set_over_a_workload_gives_ycsbs_mix_and_a_warning() {
        let mut properties = Properties::builtin("a").unwrap();
        let over_a = Workload::new(properties.set("readproportion", 0.9)).unwrap();
        assert_eq!(
            over_a.warnings(),
            [
                "readproportion=0.9, updateproportion=0.5: the proportions add up to 1.4, so the mix \
              is read 64.3%, update 35.7%"
            ]
        );
        let percentages = workload("recordcount=9 readproportion=90 updateproportion=10").unwrap();
        assert_eq!(percentages.warnings(), [""; 0]);
    }

    #[test]
    fn a_wrong_property_that_no_operation_uses_only_warns() {
        let inserts = "readproportion=0 updateproportion=0 insertproportion=1";
        for (properties, why) in [
            ("scanlengthdistribution=latest", "makes no scans"),
            (&format!("{inserts} requestdistribution=pareto"), "only inserts"),
        ] {
            let workload = workload(&format!("recordcount=9 {properties}")).unwrap();
            let [warning] = workload.warnings() else { panic!("{:?}", workload.warnings()) };
            assert!(warning.contains("must be one of") && warning.ends_with(why), "{warning}");
        }
    }

    #[test]
    fn files_from_older_releases_and_ports_only_warn() {
        for class in ["com.yahoo.ycsb.workloads.CoreWorkload", "core", "CoreWorkload"] {
            let extra = "mongodb.url=x fieldcuont=3 hotspotopnfraction=junk measurementtype=raw";
            let workload = workload(&format!("workload={class} recordcount=1e3 {extra}")).unwrap();
            assert_eq!(workload.records(), 1000);
            assert_eq!(
                workload.warnings(),
                [
                    "w: line 6: measurementtype=raw: not supported; reporting as hdrhistogram",
                    "w: line 4: fieldcuont=3: ignored; did you mean fieldcount?",
                    "w: line 5: hotspotopnfraction=junk: ignored; it has no effect here",
                    "w: line 3: mongodb.url=x: ignored; it has no effect here",
                ]
            );
        }
    }

    #[test]
    fn the_builtin_workloads_raise_no_warning() {
        for name in ["a", "B", "c", "d", "workloade", "f"] {
            let workload = Workload::new(&Properties::builtin(name).unwrap()).unwrap();
            assert_eq!(workload.warnings(), [""; 0]);
            assert_eq!(workload.max_record_bytes(), 23 + 10 * (4 + 6 + 4 + 100));
        }
    }

    const SAMPLE: &str = "# é\r\nrecordcount=1000\noperationcount : 9e3\ninsertproportion=0.5\n\
        requestdistribution=zip\\\n  fian\nlabel=\\u00e9\nminscanlength=2\nfieldcount=3\ntarget=9";

    proptest! {
        #![proptest_config(seeded_cases(1024))]
        #[test]
        fn a_mutated_file_is_usable_or_refused(bytes in mutated(SAMPLE.into())) {
            let Ok(text) = flashblox_text::decode(&bytes) else { return Ok(()) };
            if let Ok(mut workload) = Workload::new(&Properties::parse(&text, "w".as_ref())) {
                let counters = crate::key_chooser::InsertCounters::new(workload.records());
                let record = workload.key_chooser.draw(&mut random(), &counters);
                prop_assert!(record < workload.records());
            }
        }
    }
}
