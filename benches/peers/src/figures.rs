//! What was measured of each store, and the table of it.

use flashblox_ycsb::{Measurements, Operation};

struct Figure {
    name: String,
    value: f64,
    more_is_better: bool,
}

#[derive(Default)]
pub struct Figures(Vec<Figure>);

impl Figures {
    pub fn rate(&mut self, name: &str, per_second: f64) {
        let name = format!("{name}, k/s");
        self.0.push(Figure { name, value: per_second / 1e3, more_is_better: true });
    }

    pub fn cost(&mut self, name: String, value: f64) {
        self.0.push(Figure { name, value, more_is_better: false });
    }

    pub fn tail(&mut self, name: &str, measured: &Measurements, operation: Operation) {
        let at_us = |percentile| {
            measured.latency(operation).map_or(0.0, |latency| latency.percentile_us(percentile))
        };
        self.cost(format!("{name}, p99.9 write, µs"), at_us(99.9));
        self.cost(format!("{name}, slowest write, ms"), at_us(100.0) / 1e3);
    }
}

/// Prints a Markdown table, with the first store's lead over the best of the others.
pub fn print_table(names: &[String], columns: &[Figures]) {
    println!("| | {} | lead over the best peer |", names.join(" | "));
    println!("|-|{}-:|", "-:|".repeat(names.len()));
    for (row, Figure { name, value, more_is_better }) in columns[0].0.iter().enumerate() {
        let values = || columns.iter().map(|column| column.0[row].value);
        let leads =
            values().skip(1).map(|peer| if *more_is_better { value / peer } else { peer / value });
        let digits = |value: f64| if value < 2.0 { 2 } else { usize::from(value < 100.0) };
        let cells: Vec<_> = values().map(|value| format!("{value:.*}", digits(value))).collect();
        let lead = leads.fold(f64::NAN, f64::min);
        println!("| {name} | {} | {lead:.*}× |", cells.join(" | "), 1 + usize::from(lead < 2.0));
    }
}
