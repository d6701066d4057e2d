//! Damage to a store's file: what it fails, what heals it, and what salvage gets out.
#![cfg(test)]

mod containment;
mod rig;
mod salvage;
