//! Rules in SQL: they run on events a batch at a time, and what they ask for goes to `rule_actions`.

mod automod;
pub mod backtest;
mod batch;
pub mod case;
mod compile;
mod counters;
mod counts;
mod definition;
mod effects;
mod evaluator;
mod event;
mod expression;
mod history;
mod lookup_runner;
mod lookups;
mod rulebook;
pub mod sets;
mod stored_counts;
pub mod trial;
mod waiting;

pub use automod::Automod;
pub use definition::{Counter, Kind, Rule};
pub use evaluator::Environment;
pub use rulebook::{save_counter, save_rule};
pub use stored_counts::forget_source;
