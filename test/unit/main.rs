//! Tests of the parsers that need no database.

mod fixtures;
mod invariants;
mod properties;
mod repositories;
mod signatures;

use skywatch::{atproto, dotenv, truncate};
