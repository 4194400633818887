//! The columns that are looked up. A new one is a file that implements `Lookup`, and an entry in `COLUMNS`.

mod account;
mod lookup;
mod pdq_hashes;
mod stored_accounts;

pub use lookup::{Column, Fetch, Lookup, Setup};

/// Every lookup. The rest of the rules knows one by its position here.
pub const COLUMNS: &[Column] = &[account::COLUMN, pdq_hashes::COLUMN];
