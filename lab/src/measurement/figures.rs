//! Named figures in the JSON, and their rounding.

use serde::de::DeserializeOwned;
use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::Value;

/// Named figures that only some experiments have, as they appear in the JSON.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Figures(Vec<(String, Value)>);

impl Figures {
    /// The number at a path of JSON keys joined by dots, such as `"trace.reads"`.
    pub fn number(&self, path: &str) -> Option<f64> {
        let mut keys = path.split('.');
        let first = keys.next()?;
        let (_, value) = self.0.iter().find(|(name, _)| name == first)?;
        keys.try_fold(value, |value, key| value.get(key))?.as_f64()
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let (_, value) = self.0.iter().find(|(known, _)| known == name)?;
        T::deserialize(value).ok()
    }

    pub(crate) fn set(&mut self, name: &str, value: impl Serialize) {
        self.0.retain(|(known, _)| known != name);
        self.0.push((name.to_owned(), serde_json::to_value(value).unwrap_or_default()));
    }
}

impl Serialize for Figures {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize_pairs(&self.0, serializer)
    }
}

pub(super) fn serialize_pairs<S: Serializer>(
    pairs: &[(String, impl Serialize)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let mut map = serializer.serialize_map(Some(pairs.len()))?;
    pairs.iter().try_for_each(|(name, value)| map.serialize_entry(name, value))?;
    map.end()
}

/// To three decimals, which is a nanosecond in a figure of microseconds.
pub(crate) fn rounded(value: f64) -> f64 {
    (value * 1e3).round() / 1e3
}
