//! Gathers items into batches, since a commit or a request costs far more than an item.

use anyhow::Result;
use futures_util::future::{Fuse, FusedFuture};
use futures_util::{FutureExt, Stream, StreamExt};
use std::pin::pin;
use std::time::Duration;
use tokio::time::{Instant, sleep_until};

/// Items come in bursts, and the first of one would otherwise go alone.
const URGENT_GATHERING: Duration = Duration::from_millis(4);

/// What a batch is made of.
pub trait Item {
    /// In the unit of `Limits::most`.
    fn weight(&self) -> usize {
        1
    }

    /// Somebody is waiting for it.
    fn is_urgent(&self) -> bool {
        false
    }

    /// Nothing may follow it in the same batch.
    fn ends_batch(&self) -> bool {
        false
    }
}

/// When a batch is handed on.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Once it has this weight.
    pub most: usize,
    /// This long after its first item.
    pub longest: Duration,
    /// Once nothing has been added for this long.
    pub pause: Duration,
    /// With an urgent item it goes at once, but no sooner than this after the last batch.
    pub urgent_spacing: Duration,
}

struct Batch<T> {
    items: Vec<T>,
    weight: usize,
    is_urgent: bool,
    /// When the first and the last item came.
    span: Option<(Instant, Instant)>,
}

impl<T: Item> Batch<T> {
    const EMPTY: Self = Self { items: Vec::new(), weight: 0, is_urgent: false, span: None };

    fn add(&mut self, item: T) {
        let now = Instant::now();
        (self.weight, self.is_urgent) = (self.weight + item.weight(), self.is_urgent || item.is_urgent());
        self.span = Some((self.span.map_or(now, |(first, _)| first), now));
        self.items.push(item);
    }

    fn is_full(&self, limits: Limits) -> bool {
        self.items.last().is_some_and(|last| last.ends_batch() || self.weight >= limits.most)
    }

    fn due(&self, limits: Limits, last_batch: Option<Instant>) -> Option<Instant> {
        self.span.map(|(first, last)| match self.is_urgent {
            true => last_batch.map_or(first, |at| at + limits.urgent_spacing).max(first + URGENT_GATHERING),
            false => (last + limits.pause).min(first + limits.longest),
        })
    }
}

/// Hands the items to `handle` in order, a batch at a time, and gathers the next batch meanwhile. It returns after the
/// last item's batch, or with the first error.
pub async fn gather<T: Item, F: Future<Output = Result<()>>>(
    items: impl Stream<Item = Result<T>>,
    limits: impl Fn() -> Limits,
    mut handle: impl FnMut(Vec<T>) -> F,
) -> Result<()> {
    let (mut items, mut handling) = (pin!(items), pin!(Fuse::terminated()));
    let (mut batch, mut last_batch, mut is_open) = (Batch::EMPTY, None, true);
    loop {
        let limits = limits();
        let (is_full, due) =
            (batch.is_full(limits), batch.due(limits, last_batch).filter(|_| handling.is_terminated()));
        tokio::select! {
            biased;
            outcome = &mut handling, if !handling.is_terminated() => outcome?,
            // What has arrived already goes along, however late the batch is.
            item = items.next(), if is_open && !is_full => match item {
                Some(item) => batch.add(item?),
                None => is_open = false,
            },
            () = until(due.filter(|_| is_open && !is_full)), if due.is_some() => {
                last_batch = Some(Instant::now());
                handling.set(handle(std::mem::replace(&mut batch, Batch::EMPTY).items).fuse());
            }
            else => return Ok(()),
        }
    }
}

async fn until(due: Option<Instant>) {
    if let Some(due) = due.filter(|due| *due > Instant::now()) {
        sleep_until(due).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLI: Duration = Duration::from_millis(1);
    const LIMITS: Limits = Limits {
        most: 3,
        longest: Duration::from_millis(100),
        pause: Duration::from_millis(50),
        urgent_spacing: Duration::from_millis(30),
    };

    impl Item for char {
        fn ends_batch(&self) -> bool {
            *self == '.'
        }
    }

    #[test]
    fn a_batch_is_due_after_a_pause_at_its_age_or_spaced_if_urgent() {
        let start = Instant::now();
        let due = |last_item: u32, is_urgent, last_batch| {
            let batch = Batch::<char> { is_urgent, span: Some((start, start + MILLI * last_item)), ..Batch::EMPTY };
            batch.due(LIMITS, last_batch).map(|due| (due - start).as_millis())
        };
        assert_eq!([due(10, false, None), due(80, false, None)], [Some(60), Some(100)]);
        assert_eq!([due(10, true, None), due(10, true, Some(start))], [Some(4), Some(30)]);
    }

    #[tokio::test]
    async fn every_item_is_handed_on_once_and_in_order() {
        let mut batches = Vec::new();
        let handle = |batch: Vec<char>| {
            batches.push(String::from_iter(batch));
            std::future::ready(Ok(()))
        };
        gather(futures_util::stream::iter("abcd.ef".chars().map(Ok)), || LIMITS, handle).await.unwrap();
        assert_eq!(batches, ["abc", "d.", "ef"]);
    }
}
