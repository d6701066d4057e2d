//! What the paper measured on the DragonFire Card. Nothing in the model reads these figures.

/// How a figure of the paper relates to the `dfc` preset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Basis {
    /// A constant of the preset was taken from it, so agreement is no evidence for the model.
    Calibration,
    /// It follows from the model's queues.
    Prediction,
}

/// Throughput in MB/s, by the label of the run.
pub(super) fn figure(label: &str) -> Option<(f64, Basis)> {
    use Basis::{Calibration, Prediction};
    Some(match label {
        // Table 2. Reads from several LUNs only show the channel's stated limit.
        "uoc2-write-1-lun-1-thread" => (16.81, Calibration),
        "uoc2-write-2-luns-2-threads" => (27.22, Prediction),
        "uoc2-write-4-luns-4-threads" => (37.85, Prediction),
        "uoc2-write-2-luns-1-thread" => (23.47, Prediction),
        "uoc2-write-4-luns-1-thread" => (33.45, Prediction),
        "uoc2-read-1-lun-1-thread" => (37.09, Calibration),
        "uoc2-read-2-luns-2-threads" => (49.77, Calibration),
        "uoc2-read-4-luns-4-threads" => (49.73, Calibration),
        // Table 3.
        "uoc3-write-vector-1-page" => (44.37, Prediction),
        "uoc3-write-vector-2-pages" => (80.35, Prediction),
        "uoc3-write-vector-4-pages" => (117.84, Prediction),
        "uoc3-write-vector-8-pages" => (128.59, Prediction),
        "uoc3-write-1-thread" => (45.86, Prediction),
        "uoc3-write-2-threads" => (94.37, Prediction),
        "uoc3-write-4-threads" => (119.90, Prediction),
        "uoc3-write-8-threads" => (127.23, Prediction),
        // The prose of sections 5.1.2 and 5.2.2.
        "uoc0-write" => (16.0, Calibration),
        "uoc0-read" => (38.0, Calibration),
        "uoc3-write-every-lun" => (300.0, Prediction),
        "uoc3-read-every-lun" => (400.0, Prediction),
        _ => return None,
    })
}
