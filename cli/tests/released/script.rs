//! Runs a script's steps, in order and in one folder.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::fields;

/// A message for each step that no longer does what the script says.
pub(crate) fn breaks(script: &Path) -> Vec<String> {
    let (text, folder) = (fs::read_to_string(script).unwrap(), tempfile::tempdir().unwrap());
    let steps: Vec<_> = text.split("\n$ ").skip(1).flat_map(each_choice).collect();
    assert!(!steps.is_empty(), "{} has no steps", script.display());
    let broken = |step: &String| {
        let step = Step::parse(step);
        let problem = step.run(folder.path()).err()?;
        Some(format!("{}: blox {}\n{problem}", script.display(), step.arguments))
    };
    steps.iter().filter_map(broken).collect()
}

/// A step that holds `<a|b>` stands for one with `a` and one with `b`.
fn each_choice(step: &str) -> Vec<String> {
    let parts =
        step.split_once('<').and_then(|(before, rest)| Some((before, rest.split_once('>')?)));
    match parts {
        Some((before, (choices, after))) if !choices.contains(char::is_whitespace) => {
            choices.split('|').map(|choice| [before, choice, after].concat()).collect()
        }
        _ => vec![step.to_owned()],
    }
}

#[derive(Default)]
struct Step<'a> {
    arguments: &'a str,
    files: Vec<(&'a str, String)>,
    status: i32,
    objects: Vec<&'a str>,
}

impl<'a> Step<'a> {
    fn parse(text: &'a str) -> Self {
        let mut lines = text.lines();
        let mut step = Self { arguments: lines.next().unwrap(), ..Self::default() };
        for line in lines {
            match line.split_once(' ').unwrap_or((line, "")) {
                (">", name) => step.files.push((name, String::new())),
                ("|", text) => step.files.last_mut().unwrap().1.extend([text, "\n"]),
                ("?", status) => step.status = status.parse().unwrap(),
                ("=", object) => step.objects.push(object),
                _ => panic!("{line:?} is no line of a script"),
            }
        }
        step
    }

    fn run(&self, folder: &Path) -> Result<(), String> {
        for (name, contents) in &self.files {
            fs::write(folder.join(name), contents).unwrap();
        }
        let mut blox = Command::new(env!("CARGO_BIN_EXE_blox"));
        let output = blox.current_dir(folder).args(self.arguments.split(' ')).output().unwrap();
        if output.status.code() != Some(self.status) {
            let stderr = String::from_utf8_lossy(&output.stderr);
            return Err(format!("{}, not {}: {}", output.status, self.status, stderr.trim()));
        }
        if self.objects.is_empty() { Ok(()) } else { fields::check(&output.stdout, &self.objects) }
    }
}
