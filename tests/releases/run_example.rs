/// Runs a program in an empty folder. Each example checks its own results.
fn run_example(program: &str) {
    let folder = tempfile::tempdir().unwrap();
    let output = std::process::Command::new(program).current_dir(&folder).output().unwrap();
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
}
