//! Carries out the actions in `rule_actions`: the outbox, its safeguards and quotas, the destinations, and notices.

mod action;
mod destination;
mod notices;
mod outbox;
mod ozone;
mod pending;
mod quotas;
mod safeguards;

pub use action::Action;
pub use outbox::Outbox;
