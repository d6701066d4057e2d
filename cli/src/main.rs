//! The `blox` command.

fn main() {}
