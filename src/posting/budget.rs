//! An account's write budget, in the points that its PDS counts.
//!
//! The windows here slide, so what fits in them also fits in the PDS's fixed ones.

use crate::atproto::datetime::Time;
use crate::config::RateLimit;
use crate::engine::Context;
use crate::net::OwnRepo;
use crate::store::{Turn, write_points};
use anyhow::Result;
use std::time::Duration;

pub const CREATE_POINTS: i64 = 3;
pub const DELETE_POINTS: i64 = 1;
/// Additions leave one part in this many, so that filling a large list does not hold up a removal.
const RESERVE: i64 = 50;

#[derive(Clone)]
pub struct Budget {
    limits: Vec<(i64, Duration)>,
    /// Oldest first.
    spent: Vec<(Time, i64)>,
}

/// Notes points that are about to be spent, so that they count after a kill too. Returns their time.
pub async fn spend(context: &Context, repo: &OwnRepo, points: i64) -> Result<Time> {
    let (did, now) = (repo.did.to_string(), Time::now());
    context.store.write(Turn::Next, 0, move |db| write_points::spend(db, &did, points, now)).await?;
    Ok(now)
}

/// For a request that the PDS has turned away.
pub async fn refund(context: &Context, repo: &OwnRepo, spent_at: Time) -> Result<()> {
    let did = repo.did.to_string();
    context.store.write(Turn::Next, 0, move |db| write_points::refund(db, &did, spent_at)).await
}

impl Budget {
    fn new(rates: &[RateLimit], spent: Vec<(Time, i64)>) -> Self {
        let limits = rates.iter().map(|rate| (i64::from(rate.requests).max(CREATE_POINTS), rate.window));
        Self { limits: limits.collect(), spent }
    }

    pub async fn load(context: &Context, repo: &OwnRepo) -> Result<Self> {
        let did = repo.did.to_string();
        let spent = context.store.read(move |db| write_points::spent(db, &did)).await?;
        Ok(Self::new(&context.settings.lists.write_rate, spent))
    }

    /// The part of it that additions may use.
    pub fn for_additions(mut self) -> Self {
        self.limits.iter_mut().for_each(|(most, _)| *most -= *most / RESERVE);
        self
    }

    /// How many points can be spent at that time.
    pub fn room(&self, at: Time) -> i64 {
        let left = |&(most, window): &(i64, Duration)| {
            let recent = self.spent.iter().filter(|(spent_at, _)| spent_at.plus(window) > at);
            (most - recent.map(|(_, points)| points).sum::<i64>()).max(0)
        };
        self.limits.iter().map(left).min().unwrap_or(i64::MAX)
    }

    /// The first time from `now` at which there is room for that many points, or all the room that there can be.
    pub fn next_room(&self, points: i64, now: Time) -> Time {
        let freed = |&(most, window): &(i64, Duration)| {
            let mut left = (most - points).max(0);
            let in_the_way = self.spent.iter().rev().find(|(_, spent)| {
                left -= spent;
                left < 0
            });
            in_the_way.map(|(spent_at, _)| spent_at.plus(window))
        };
        self.limits.iter().filter_map(freed).fold(now, Time::max)
    }

    /// How long it must wait, in all, to spend that many points.
    pub fn time_for(mut self, mut points: i64, now: Time) -> Duration {
        let (mut at, longest) = (now, self.limits.iter().map(|(_, window)| *window).max().unwrap_or_default());
        while points > 0 {
            at = self.next_room(1, at);
            let taken = self.room(at).clamp(1, points);
            self.spent.retain(|(spent_at, _)| spent_at.plus(longest) > at);
            self.spent.push((at, taken));
            points -= taken;
        }
        at.since(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn budget(spent: &[(u32, i64)]) -> Budget {
        let rates = [RateLimit { requests: 5000, window: HOUR }, RateLimit { requests: 35_000, window: 24 * HOUR }];
        Budget::new(&rates, spent.iter().map(|&(at, points)| (minute(at), points)).collect())
    }

    fn minute(number: u32) -> Time {
        Time(0).plus(HOUR / 60 * number)
    }

    #[test]
    fn points_come_free_as_they_leave_the_window() {
        let budget = budget(&[(0, 600), (10, 4300)]);

        assert_eq!([20, 60, 70].map(|at| budget.room(minute(at))), [100, 700, 5000]);
        assert_eq!([100, 101, 701].map(|points| budget.next_room(points, minute(20))), [20, 60, 70].map(minute));
        assert_eq!(budget.for_additions().room(minute(20)), 0);
    }

    #[test]
    fn a_large_list_takes_hours_and_then_days() {
        let times = [5000, 5001, 35_000, 35_001].map(|points| budget(&[]).time_for(points, Time(0)));

        assert_eq!(times, [0_u32, 1, 6, 24].map(|hours| HOUR * hours));
        assert_eq!(Budget::new(&[], Vec::new()).time_for(1 << 40, Time(0)), Duration::ZERO);
    }
}
