//! The direction of each ratio in `headlines.toml`, on a small version of its scenario.

use serde_json::Value;
use toml::Table;

use crate::run;

fn headline(name: &str) -> Table {
    let all: Table = include_str!("headlines.toml").parse().unwrap();
    all[name].as_table().unwrap().clone()
}

/// Replaces a key wherever it stands in `value`, and tells whether it stood anywhere.
fn replace(value: &mut toml::Value, key: &str, new: &toml::Value) -> bool {
    let mut is_found = false;
    if let Some(old) = value.get_mut(key).filter(|old| old.is_array() == new.is_array()) {
        (*old, is_found) = (new.clone(), true);
    }
    let parts: Vec<_> = match value {
        toml::Value::Table(table) => table.iter_mut().map(|(_, part)| part).collect(),
        toml::Value::Array(list) => list.iter_mut().collect(),
        _ => Vec::new(),
    };
    parts.into_iter().fold(is_found, |is_found, part| replace(part, key, new) | is_found)
}

fn run_small(name: &str, more_changes: &str) -> Value {
    let built_in = flashblox_lab::Scenario::open(name).unwrap();
    let mut scenario = toml::Value::Table(built_in.text().parse().unwrap());
    let (headline, more_changes) = (headline(name), more_changes.parse::<Table>().unwrap());
    let changes = ["only", "quick"].iter().filter_map(|part| headline.get(*part)?.as_table());
    for (key, value) in changes.flatten().chain(&more_changes) {
        if !replace(&mut scenario, key, value) {
            scenario["drive"].as_table_mut().unwrap().insert(key.clone(), value.clone());
        }
    }
    // Memory shrinks with the data, or nothing would reach the flash.
    let tenants = scenario["tenant"].as_array_mut().unwrap().iter_mut();
    for store in tenants.filter_map(toml::Value::as_table_mut).filter(|t| t.contains_key("records"))
    {
        store.extend(["cache_mib", "write_buffer_mib"].map(|key| (key.into(), 0.5.into())));
    }
    serde_json::to_value(run(&[&toml::to_string(&scenario).unwrap()])).unwrap()
}

fn figure(results: &Value, name: &str) -> f64 {
    let [label, tenant, path] = name.split(' ').collect::<Vec<_>>().try_into().unwrap();
    let find = |list: &Value, key: &str, wanted: &str| {
        list.as_array().unwrap().iter().find(|item| item[key] == wanted).unwrap().clone()
    };
    let run = find(&results["runs"], "label", label);
    let owner = if tenant == "drive" {
        run["drive"].clone()
    } else {
        find(&run["tenants"], "name", tenant)
    };
    owner.pointer(&format!("/{}", path.replace('.', "/"))).unwrap().as_f64().unwrap()
}

/// Checks a scenario's ratios, and returns them.
fn check(name: &str) -> Vec<f64> {
    let results = run_small(name, "");
    let check = |ratio: &toml::Value| {
        let [of, over] = ["of", "over"].map(|key| figure(&results, ratio[key].as_str().unwrap()));
        let within = ratio.get("within").map(|bounds| bounds.clone().try_into().unwrap());
        let (least, most): (f64, f64) = within.unwrap_or((1.0, f64::MAX));
        assert!(least < of / over && of / over < most, "{}: {of} over {over}", ratio["what"]);
        of / over
    };
    headline(name)["ratios"].as_array().unwrap().iter().map(check).collect()
}

macro_rules! directions {
    ($($test:ident),*) => {$(
        #[test]
        fn $test() {
            check(&stringify!($test).replace('_', "-"));
        }
    )*};
}

directions!(
    noisy_neighbor,
    pairs,
    four_tenants,
    eight_tenants,
    web_search,
    migration,
    tiny_tail,
    modern,
    upi,
    write_amplification,
    databases
);

#[test]
fn suspend_lowers_the_rise_in_p99_during_the_papers_swap() {
    let ratios = check("paper-swap");
    let (rise, with_suspend) = (ratios[0] - 1.0, ratios[1] - 1.0);
    assert!(with_suspend < 0.75 * rise, "{rise} and {with_suspend}");
}

#[test]
fn suspend_at_least_halves_a_readers_p999_on_shared_dies() {
    let changes = "
        suspend = [false, true]
        isolation = ['soft-plane']
        records = 4_000
        pages_per_block = 24
        capacity_mib = 99
        warmup_s = 1
        duration_s = 2";
    let results = run_small("modern", changes);
    for level in ["soft-plane", "fdp"] {
        let p999_us = |suspend| figure(&results, &format!("{suspend}/{level} reader read.p999_us"));
        let [plain, suspending] = [false, true].map(p999_us);
        assert!(2.0 * suspending < plain, "{level}: {suspending} µs and {plain} µs");
    }
}
