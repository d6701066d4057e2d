//! Files named on the command line, where `-` is standard input.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{self, Path};

use crate::failure::{Failure, Outcome};

pub(crate) struct Input {
    pub(crate) name: String,
    /// 0 if it is not known.
    pub(crate) bytes: u64,
    pub(crate) reader: Box<dyn Read>,
}

impl Input {
    pub(crate) fn open(path: &Path) -> Outcome<Self> {
        if path == Path::new("-") {
            return Ok(Self {
                name: "standard input".into(),
                bytes: 0,
                reader: Box::new(io::stdin()),
            });
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| cannot_read(&name, error))?;
        let bytes = file.metadata().map_or(0, |metadata| metadata.len());
        Ok(Self { name, bytes, reader: Box::new(file) })
    }
}

pub(crate) fn cannot_read(name: &str, error: io::Error) -> Failure {
    Failure::new(format_args!("cannot read {name}: {error}"))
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

/// Fails if both paths lead to one file, which need not exist yet.
pub(crate) fn check_distinct(output: &Path, input: &Path) -> Outcome {
    let resolved = |path: &Path| path.canonicalize().or_else(|_| path::absolute(path)).ok();
    if resolved(output).is_some_and(|output| Some(output) == resolved(input)) {
        let input = input.display();
        return Err(Failure::usage(format_args!("the results would overwrite {input}")));
    }
    Ok(())
}

pub(crate) fn write_file(path: &Path, contents: &[u8]) -> Outcome {
    fs::write(path, contents)
        .map_err(|error| Failure::new(format_args!("cannot write {}: {error}", path.display())))
}
