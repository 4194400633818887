//! Rules in SQL: they run on events a batch at a time, and what they ask for goes to `rule_actions`.

mod automod;
pub mod backtest;
mod batch;
pub mod case;
mod changes;
mod compile;
mod counters;
mod counts;
mod definition;
mod editing;
mod effects;
mod evaluator;
mod event;
mod expression;
pub mod file;
mod history;
pub mod lists;
mod lookup_runner;
mod lookups;
mod new_actions;
mod rulebook;
pub mod sets;
mod slow;
mod stored_counts;
mod totals;
pub mod trial;
mod waiting;
mod warnings;
mod windows;

pub use automod::Automod;
pub use definition::{Counter, Fields, Kind, Mode, Rule, RuleAction};
pub use editing::{Saved, alter_rule, drop_rule, save_counter, save_rule};
pub use evaluator::Environment;
pub use stored_counts::forget_source;
pub use totals::{Stats, stats};
