//! The YCSB core workload and a driver for many tenants.
//!
//! [`Properties`] hold a workload file, a [`Workload`] is its checked form, and a [`Tenant`] runs
//! it on any [`Store`], under any clock.
//!
//! ```
//! use std::time::Duration;
//! use flashblox_ycsb::{MemoryStore, Operation, Properties, Runtime, Tenant, Workload};
//!
//! let workload = Workload::new(&Properties::builtin("b").expect("a to f are built in"))?;
//! let tenant = Tenant::new("reader", workload, MemoryStore::new())
//!     .threads(4)
//!     .target_ops_per_s(2000.0)
//!     .duration(Duration::from_secs(5));
//!
//! let measured = Runtime::simulate(|runtime| {
//!     tenant.load(&runtime)?;
//!     tenant.run(&runtime)
//! })??;
//! assert_eq!((measured.operations(), measured.failures()), (10_000, 0));
//! let reads = measured.latency_ns(Operation::Read).expect("workload b reads");
//! println!("read p99: {} ns", reads.value_at_percentile(99.0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod client;
mod error;
mod lengths;
mod measurements;
mod operation;
mod output;
mod properties;
mod record;
mod requests;
mod running;
mod settings;
mod store;
mod tenant;
#[cfg(test)]
mod testing;
mod text;
mod workload;
mod zipfian;

pub use error::Error;
pub use flashblox::Runtime;
pub use measurements::{Measurements, Sample};
pub use operation::Operation;
pub use output::Output;
pub use properties::Properties;
pub use running::Running;
pub use store::{MemoryStore, Store, StoreError};
pub use tenant::{DEFAULT_CPU_COST, Phase, Tenant};
pub use text::{TextError, decode_text, text_reader};
pub use workload::Workload;
