//! The YCSB core workload and a driver for many tenants.
