//! Compares JSON output with the paths and types of the released fields.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Deserializer, Value};

/// The types found at each path. A path that only ever held `null` has none.
type Types = BTreeMap<String, BTreeSet<&'static str>>;

/// Each of `objects` is a path and its fields: `$.runs[]. label:string erases:integer`.
pub(crate) fn check(output: &[u8], objects: &[&str]) -> Result<(), String> {
    let mut types = Types::new();
    for value in Deserializer::from_slice(output).into_iter() {
        collect(&value.map_err(|error| format!("not JSON: {error}"))?, "$".into(), &mut types);
    }
    let is_array = |parent: &str, name: &str| {
        types.get(&format!("{parent}{name}")).is_some_and(|found| fits(found, "array"))
    };
    let mut problems = Vec::new();
    for (parent, fields) in objects.iter().map(|object| object.split_once(' ').unwrap()) {
        for (name, released) in fields.split(' ').map(|field| field.split_once(':').unwrap()) {
            match types.get(&format!("{parent}{name}")) {
                Some(found) if fits(found, released) => {}
                Some(found) if found.is_empty() => {
                    problems.push(format!("{parent}{name} is null, not {released}"));
                }
                Some(found) => {
                    problems.push(format!("{parent}{name} is {found:?}, not {released}"))
                }
                // A list of notes may be empty, and is then still the released field.
                None if name.strip_suffix("[]").is_some_and(|list| is_array(parent, list)) => {}
                None => problems.push(format!("{parent}{name} is gone")),
            }
        }
    }
    if problems.is_empty() { Ok(()) } else { Err(problems.join("\n")) }
}

fn fits(found: &BTreeSet<&str>, released: &str) -> bool {
    let was_released = |kind: &&str| {
        released.split('/').any(|was| was == *kind || (was, *kind) == ("number", "integer"))
    };
    released == "any" || (!found.is_empty() && found.iter().all(was_released))
}

fn collect(value: &Value, path: String, types: &mut Types) {
    let kind = match value {
        Value::Null => None,
        Value::Bool(_) => Some("boolean"),
        Value::Number(number) => Some(if number.is_f64() { "number" } else { "integer" }),
        Value::String(_) => Some("string"),
        Value::Array(items) => {
            items.iter().for_each(|item| collect(item, format!("{path}[]"), types));
            Some("array")
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(name, item)| collect(item, format!("{path}.{name}"), types));
            Some("object")
        }
    };
    types.entry(path).or_default().extend(kind);
}
