//! Carries out the actions in `rule_actions`: the outbox, its safeguards and quotas, the destinations, and notices.

mod action;
mod by_hand;
mod declaration;
mod delivery;
mod destination;
mod flags;
mod in_call;
mod labeler;
mod notices;
mod outbox;
mod ozone;
mod ozone_history;
mod pace;
mod pending;
mod quotas;
mod safeguards;
mod undo;

pub use action::{Action, reason_type};
pub use by_hand::{Order, act};
pub use declaration::OwnDeclaration;
pub use flags::{Flag, flag_objections, set_flags};
pub use in_call::Acted;
pub use labeler::refusal;
pub use outbox::Outbox;
pub use quotas::{rule_quota_reason, used_by_rules_today};
pub use undo::{Choice, Reversal, undo};
