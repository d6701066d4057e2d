//! The arguments that every experiment takes.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use flashblox_lab::{Progress, Report};
use serde::Serialize;

use crate::failure::{Failure, Outcome};
use crate::terminal;

const PROGRESS_STEPS: u64 = 1_000;

#[derive(clap::Args)]
pub(crate) struct ExperimentArgs {
    /// Seed of every random choice; one seed always gives the same results
    #[arg(long, value_name = "N")]
    pub(crate) seed: Option<u64>,

    /// Print the results as JSON
    #[arg(long)]
    pub(crate) json: bool,

    /// Also write a report with plots, as one HTML file
    #[arg(long, value_name = "FILE.html")]
    pub(crate) report: Option<PathBuf>,

    /// Also write the figures as CSV
    #[arg(long, value_name = "FILE.csv")]
    csv: Option<PathBuf>,

    /// Also write the latencies as an HdrHistogram log
    #[arg(long, value_name = "FILE.hlog")]
    hdr: Option<PathBuf>,
}

impl ExperimentArgs {
    /// Runs an experiment under a progress bar, once its output files are known to be possible.
    pub(crate) fn run<T>(
        &self,
        work: impl FnOnce(&Progress) -> Result<T, flashblox_lab::Error>,
    ) -> Result<T, Failure> {
        [&self.report, &self.csv, &self.hdr]
            .into_iter()
            .flatten()
            .try_for_each(|path| check_output_path(path))?;
        let bar = terminal::progress_bar("", PROGRESS_STEPS);
        let shown = bar.clone();
        let outcome = work(&Progress::new(move |stage, fraction| {
            shown.set_message(format!("{stage:<9}"));
            shown.set_position((fraction * PROGRESS_STEPS as f64) as u64);
        }));
        bar.finish_and_clear();
        Ok(outcome?)
    }

    pub(crate) fn writes_files(&self) -> bool {
        self.report.is_some() || self.csv.is_some() || self.hdr.is_some()
    }

    /// Prints the results as text or JSON, and writes the files that were asked for.
    pub(crate) fn emit(&self, results: &impl Serialize, report: &Report) -> Outcome {
        let text = if self.json {
            serde_json::to_string_pretty(results)? + "\n"
        } else {
            report.to_text()
        };
        // A closed pipe must not cost the files.
        let printed = terminal::stdout().write_all(text.as_bytes());
        export(&self.report, || Some(report.to_html()))?;
        export(&self.csv, || Some(report.to_csv()))?;
        export(&self.hdr, || report.to_hdr_log())?;
        Ok(printed?)
    }
}

fn export(path: &Option<PathBuf>, render: impl FnOnce() -> Option<String>) -> Outcome {
    let Some(path) = path else { return Ok(()) };
    let Some(contents) = render() else {
        let path = path.display();
        return Err(Failure::usage(format_args!(
            "cannot write {path}: this experiment records no latencies"
        )));
    };
    write_file(path, contents.as_bytes())?;
    terminal::note(format_args!("wrote {}", path.display()));
    Ok(())
}

/// Fails if no file could be made at `path`, without making one.
pub(crate) fn check_output_path(path: &Path) -> Outcome {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let problem = match folder {
        _ if path.is_dir() => "it is a folder".to_owned(),
        Some(folder) if !folder.is_dir() => format!("there is no folder {}", folder.display()),
        _ => return Ok(()),
    };
    Err(Failure::new(format_args!("cannot write {}: {problem}", path.display())))
}

pub(crate) fn write_file(path: &Path, contents: &[u8]) -> Outcome {
    fs::write(path, contents)
        .map_err(|error| Failure::new(format_args!("cannot write {}: {error}", path.display())))
}

/// Reads the value of a `--set FIELD=VALUE`.
pub(crate) fn parse_setting(text: &str) -> Result<(String, String), &'static str> {
    let (field, value) = text.split_once('=').ok_or("expected FIELD=VALUE")?;
    Ok((field.trim().to_owned(), value.trim().to_owned()))
}
