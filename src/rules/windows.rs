//! Sliding windows. They keep the time of each counted event, so a count is exact however the events were batched.

use crate::atproto::datetime::Time;
use foldhash::HashMap;
use std::time::Duration;

/// The counted events of one key of a counter.
#[derive(Default)]
pub struct Window {
    /// In order. A distinct counter has only the latest of each member here.
    times: Vec<Time>,
    latest: HashMap<i64, Time>,
}

impl Window {
    /// `member` is the fingerprint of a distinct counter's value.
    pub fn add(&mut self, time: Time, member: Option<i64>) {
        if let Some(member) = member {
            match self.latest.get(&member) {
                Some(earlier) if *earlier >= time => return,
                Some(earlier) => drop(self.times.remove(self.times.partition_point(|known| known < earlier))),
                None => {}
            }
            self.latest.insert(member, time);
        }
        self.times.insert(self.times.partition_point(|known| *known <= time), time);
    }

    /// How many lie in the `span` that ends at `time`.
    pub fn count(&self, time: Time, span: Duration) -> i64 {
        let up_to = |bound: Time| self.times.partition_point(|known| *known <= bound);
        (up_to(time) - up_to(time.minus(span))) as i64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPAN: Duration = Duration::from_micros(10);

    #[test]
    fn an_event_counts_from_its_time_until_the_span_is_over() {
        let mut window = Window::default();
        [20, 10, 15].into_iter().for_each(|time| window.add(Time(time), None));
        assert_eq!([9, 10, 19, 20, 29, 30].map(|time| window.count(Time(time), SPAN)), [0, 1, 2, 2, 1, 0]);
    }

    #[test]
    fn a_member_counts_once_and_from_its_latest_time() {
        let mut window = Window::default();
        [(10, 1), (12, 2), (18, 1), (11, 1)]
            .into_iter()
            .for_each(|(time, member)| window.add(Time(time), Some(member)));
        assert_eq!([19, 25, 28].map(|time| window.count(Time(time), SPAN)), [2, 1, 0]);
    }
}
