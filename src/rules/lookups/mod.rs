//! The columns that are looked up. A new one is a file that implements `Lookup`, and an entry in `COLUMNS`.

mod account;
mod identity;
mod images;
mod lookup;
mod pdq_hashes;
mod relationships;
mod stored_accounts;

pub use lookup::{Column, Fetch, Lookup, Question, Setup};

/// Every lookup. The rest of the rules knows one by its position here. A column comes after those of its fields.
pub const COLUMNS: &[Column] = &[
    identity::REGISTRATION,
    identity::PDS,
    relationships::COLUMN,
    account::COLUMN,
    pdq_hashes::HASHES,
    pdq_hashes::VARIANTS,
];

/// The columns that conditions can name.
pub fn column_names() -> Vec<&'static str> {
    COLUMNS.iter().filter(|lookup| lookup.fields.is_empty()).map(|lookup| lookup.column).collect()
}
