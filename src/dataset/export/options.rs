//! What a caller can ask of an export.

use crate::atproto::datetime::Time;
use crate::atproto::excerpt;
use crate::config::S3Settings;
use crate::words::words;
use anyhow::{Context, Result, bail, ensure};

pub const SPLITS: [&str; 3] = ["train", "validation", "test"];

#[derive(Debug, Clone, Default)]
pub struct Options {
    /// Empty means all.
    pub labels: Vec<String>,
    /// DIDs or handles. Empty means all.
    pub labelers: Vec<String>,
    pub since: Option<Time>,
    pub until: Option<Time>,
    pub shares: Shares,
    pub split_by: SplitBy,
    pub presumed_negatives: bool,
    pub reviewed_negatives: bool,
    pub include_changed: bool,
    pub include_opted_out: bool,
    /// Whether the labels that our own rules caused count as never made.
    pub ignores_own_labels: bool,
    pub other_label_negatives: bool,
    pub negatives_per_positive: Option<f64>,
    pub seed: i64,
    /// It has `GroupBy` if there is a `group_by`.
    pub links: Vec<Link>,
    pub group_by: Option<String>,
    pub context: bool,
    /// If the pictures are wanted, how to reach those that are kept on S3.
    pub images: Option<S3Settings>,
}

words!(
    /// What can put two rows into one cluster.
    Link, "link": Author "author", Text "text", SimilarText "similar_text", Image "image", SimilarImage "similar_image",
    Thread "thread", Host "link_host", GroupBy "group_by"
);

impl Link {
    const USUAL: [Self; 5] = [Self::Author, Self::Text, Self::SimilarText, Self::Image, Self::SimilarImage];

    /// In one order, however they were named.
    pub fn choose(names: Option<Vec<String>>, has_group_by: bool, has_context: bool) -> Result<Vec<Self>> {
        // A row's context would otherwise be another split's text.
        let usual = Self::USUAL.into_iter().chain(has_context.then_some(Self::Thread)).collect();
        let parse = |names: Vec<String>| names.iter().map(|name| Self::parse(&name.to_ascii_lowercase())).collect();
        let mut links: Vec<Self> = names.map_or(Ok(usual), parse)?;
        ensure!(has_group_by || !links.contains(&Self::GroupBy), "links names group_by, but there is no group_by");
        links.extend(has_group_by.then_some(Self::GroupBy));
        links.sort_by_key(|link| *link as u8);
        links.dedup();
        Ok(links)
    }
}

/// A fraction for each of `SPLITS`. They add up to 1.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Shares(pub [f64; 3]);

impl Default for Shares {
    fn default() -> Self {
        Self([0.8, 0.1, 0.1])
    }
}

impl Shares {
    /// Takes fractions or percentages.
    pub fn parse(items: &[String]) -> Result<Self> {
        const FORM: &str = "shares takes three numbers, for train, validation and test, such as [0.8, 0.1, 0.1]";
        let number = |text: &String| {
            let number = text.parse::<f64>().ok().filter(|number| number.is_finite() && *number >= 0.0);
            number.with_context(|| format!("{FORM}; {} is not a share", excerpt(text)))
        };
        let numbers = items.iter().map(number).collect::<Result<Vec<f64>>>()?;
        let Ok(numbers) = <[f64; 3]>::try_from(numbers) else { bail!("{FORM}, not {}", items.len()) };
        let sum: f64 = numbers.iter().sum();
        // Leaves room for three thirds that were rounded.
        let adds_up_to = |whole: f64| (sum / whole - 1.0).abs() < 0.011;
        ensure!(adds_up_to(1.0) || adds_up_to(100.0), "shares must add up to 1 or to 100, not {sum:.2}");
        Ok(Self(numbers.map(|number| number / sum)))
    }
}

impl std::fmt::Display for Shares {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0.map(percent).join(" / "))
    }
}

pub fn percent(fraction: f64) -> String {
    format!("{}%", (fraction * 1000.0).round() / 10.0)
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum SplitBy {
    #[default]
    Cluster,
    Time,
}

impl SplitBy {
    pub fn parse(text: &str) -> Result<Self> {
        match text.trim().to_ascii_lowercase().as_str() {
            "cluster" => Ok(Self::Cluster),
            "time" => Ok(Self::Time),
            _ => bail!("split_by must be 'cluster' or 'time', not {}", excerpt(text)),
        }
    }
}
