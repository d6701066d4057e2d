//! The arguments that every experiment takes.

use std::fs;
use std::path::{Path, PathBuf};

use crate::failure::{Failure, Outcome};
use crate::terminal;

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
}

impl ExperimentArgs {
    /// Catches a mistyped path before the experiment has taken its time.
    pub(crate) fn check_report_path(&self) -> Outcome {
        self.report.as_deref().map_or(Ok(()), check_output_path)
    }

    /// Writes the page, if a report was asked for.
    pub(crate) fn write_report(&self, page: impl FnOnce() -> String) -> Outcome {
        let Some(path) = &self.report else { return Ok(()) };
        write_file(path, page().as_bytes())?;
        terminal::note(format_args!("wrote {}", path.display()));
        Ok(())
    }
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
