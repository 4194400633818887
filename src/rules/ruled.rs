//! What the rules made of a batch of the firehose, and which of its commits that rests on.

use super::definition::{Kind, Mode};
use super::effects::Effects;
use super::rulebook::Rulebook;

/// It is not stored until those commits have been checked.
#[derive(Default)]
pub struct Ruled {
    pub effects: Effects,
    /// The indexes of the messages that a rule matches or waits on, or whose signature a counter asks about. Each comes
    /// with whether a live rule may act on it.
    pub concerned: Vec<(usize, bool)>,
    /// The outcome may depend on whether commits are valid or unchecked.
    pub reads_sig_status: bool,
}

impl Ruled {
    /// `origins` has, for each event, the index of the message that it came from.
    pub(super) fn new(effects: Effects, origins: &[usize], book: &Rulebook) -> Self {
        let Effects { events, outcome } = &effects;
        let live = Vec::from_iter(book.rules.iter().filter(|one| one.rule.mode == Mode::Live).map(|one| one.version));
        let matched = outcome.hits.iter().map(|(number, one)| (*number, live.contains(&one.version)));
        let waiting = (outcome.waiting.iter())
            .map(|(number, waiting)| (*number, waiting.rules.iter().any(|version| live.contains(version))));
        let is_named = |sql: &String| sql.to_ascii_lowercase().contains("sig_status");
        let asking = book.counters.iter().filter(|one| {
            let asks = one.reads_sig_status || is_named(&one.key) || one.members.as_ref().is_some_and(is_named);
            asks && Kind::Record.covers(one.counter.kind)
        });
        let kinds = Vec::from_iter(asking.map(|one| one.counter.kind));
        let counted = (0..events.len())
            .filter(|number| kinds.iter().any(|kind| kind.covers(events[*number].kind)))
            .map(|number| (number, false));
        let all = matched.chain(waiting).chain(counted);
        let concerned = Vec::from_iter(all.map(|(number, is_live)| (origins[number], is_live)));
        let reads_sig_status = !kinds.is_empty()
            || (book.rules.iter().filter(|one| Kind::Record.covers(one.rule.kind)))
                .any(|one| one.reads_sig_status || one.explanation.as_ref().is_some_and(is_named));
        Self { effects, concerned, reads_sig_status }
    }
}
