//! All that touches DuckDB's C API or the operating system, and so all `unsafe` code.
#![allow(unsafe_code)]

mod caller;
mod cell;
pub mod definition;
pub mod descriptors;
pub mod disk;
pub mod entry;
pub mod exit;
pub mod interrupt;
pub mod lifetime;
pub mod memory;
mod nested;
pub mod pool;
pub mod reopening;
pub mod scalar;
pub mod table_function;
pub mod workers;

/// A name as SQL needs it, whatever it holds.
pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
