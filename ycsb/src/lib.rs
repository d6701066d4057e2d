//! The YCSB core workload and a driver for many tenants.
//!
//! [`Properties`] hold a workload file, a [`Workload`] is its checked form, and a [`Tenant`] runs
//! it on any [`Store`], under any clock.
//!
//! ```
//! use flashblox_kv::Db;
//! use flashblox_ycsb::{Operation, Properties, Runtime, Tenant, Workload};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("bench.blox");
//! let workload = Workload::new(&Properties::builtin("b").expect("a to f are built in"))?;
//! let tenant = Tenant::new("reader", workload, Db::open(path)?).threads(2);
//!
//! tenant.load(&Runtime::native())?;
//! let measured = tenant.run(&Runtime::native())?;
//! assert_eq!((measured.operations(), measured.failures()), (1000, 0));
//! let reads = measured.latency(Operation::Read).expect("workload b reads");
//! println!("read p99: {} µs", reads.percentile_us(99.0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod client;
mod error;
mod key_chooser;
mod latency;
mod lengths;
mod measurements;
mod mix;
mod operation;
mod output;
mod phase;
mod properties;
mod property_reader;
mod record;
mod running;
mod store;
mod tenant;
#[cfg(test)]
mod testing;
mod workload;
mod zipfian;

pub use error::Error;
pub use flashblox::{Runtime, WaitCause, Waits};
pub use latency::Latency;
pub use measurements::{Measurements, Sample};
pub use operation::Operation;
pub use output::Output;
pub use phase::Phase;
pub use properties::Properties;
pub use running::Running;
pub use store::{Store, StoreError};
pub use tenant::{DEFAULT_CPU_COST, Tenant};
pub use workload::Workload;

/// Released paths of the items in [`flashblox_text`].
#[doc(hidden)]
pub mod text {
    pub use flashblox_text::{Lines, TextError, decode, trim};
}
