//! The columns that are looked up. A new one is a file that implements `Lookup`, and an entry in `COLUMNS`.

mod account;
mod identity;
mod image_text;
mod images;
mod lookup;
mod pdq_hashes;
mod relationships;
mod scores;
mod stored_accounts;

pub use lookup::{Column, Fetch, Lookup, Question, Setup};
pub use scores::SCORES;

/// Every lookup. A column comes after those of its fields.
pub const COLUMNS: &[Column] = &[
    identity::REGISTRATION,
    identity::PDS,
    relationships::COLUMN,
    account::COLUMN,
    scores::COLUMN,
    image_text::COLUMN,
    pdq_hashes::HASHES,
    pdq_hashes::VARIANTS,
];

/// The columns that conditions can name.
pub fn column_names() -> Vec<&'static str> {
    COLUMNS.iter().filter(|lookup| lookup.fields.is_empty()).map(|lookup| lookup.column).collect()
}

/// A lookup's position in `COLUMNS`, and its field if the column has a lookup for each.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct LookupId {
    pub position: usize,
    pub field: Option<String>,
}

impl LookupId {
    /// Reads what it is shown as.
    pub fn parse(text: &str) -> Option<Self> {
        let (name, field) = text.split_once('.').map_or((text, None), |(name, field)| (name, Some(field.to_owned())));
        Some(Self { position: COLUMNS.iter().position(|column| column.name == name)?, field })
    }
}

impl std::fmt::Display for LookupId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(COLUMNS[self.position].name)?;
        self.field.iter().try_for_each(|field| write!(f, ".{field}"))
    }
}
