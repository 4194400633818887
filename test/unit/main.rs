//! Tests of the parsers that need no database.

mod fixtures;
mod invariants;
mod properties;
mod repositories;

use skywatch::{atproto, dotenv, truncate};
