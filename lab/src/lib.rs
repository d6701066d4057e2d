//! Repeatable tail-latency and wear experiments on a modelled SSD.

pub mod trace;
