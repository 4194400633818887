//! Rules in SQL: they run on events a batch at a time, and their actions go to Ozone through an outbox.

mod automod;
pub mod backtest;
pub mod case;
mod counter_cursors;
mod counters;
mod definition;
mod dossiers;
mod effects;
mod engine;
mod event;
mod expression;
mod history;
mod lookups;
mod notices;
mod outbox;
mod pending;
mod profiles;
mod rulebook;
mod safeguards;
pub mod sets;
pub mod trial;
mod workbench;

pub use automod::Automod;
pub use counter_cursors::forget_source;
pub use definition::{Action, Counter, Kind, Rule};
pub use engine::Engine;
pub use outbox::OutboxTurn;
pub use rulebook::{save_counter, save_rule};
