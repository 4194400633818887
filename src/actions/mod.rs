//! Carries out the actions in `rule_actions`: the outbox, its safeguards and quotas, the destinations, and notices.

mod action;
mod by_hand;
mod declaration;
mod delivery;
mod destination;
mod flags;
mod labeler;
mod notices;
mod outbox;
mod ozone;
mod pace;
mod pending;
mod quotas;
mod safeguards;

pub use action::{Action, reason_type};
pub use by_hand::{Acted, Order, act};
pub use declaration::OwnDeclaration;
pub use flags::{Flag, set_flags};
pub use labeler::refusal;
pub use outbox::Outbox;
