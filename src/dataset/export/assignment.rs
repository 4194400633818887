//! Assigns whole clusters of authors to the splits.

use super::options::Shares;

/// Numbers of posts and of profiles.
pub type Size = [u64; 2];

/// The split of each cluster. A number that names no cluster has the size zero.
///
/// The large clusters go first, each to the split with the most room. The others are cut into three runs that fill
/// what room is left. They come in the order of their `lots`, which are hashes, so each split is a fair sample of them,
/// and few change sides when the data grows. Their numbers would not do: the more authors, the lower the lowest.
pub fn splits_of(sizes: &[Size], lots: &[u32], Shares(shares): Shares) -> Vec<u8> {
    let totals = [0, 1].map(|kind| sizes.iter().map(|size| size[kind]).sum::<u64>().max(1) as f64);
    let fraction = |cluster: usize, kind: usize| sizes[cluster][kind] as f64 / totals[kind];
    let main_kind = |cluster: usize| usize::from(fraction(cluster, 1) > fraction(cluster, 0));
    let weight = |cluster: usize| fraction(cluster, main_kind(cluster));
    let smallest_share = shares.into_iter().filter(|share| *share > 0.0).fold(1.0, f64::min);
    let is_large =
        |cluster: usize| (0..2).any(|kind| sizes[cluster][kind] > 1 && fraction(cluster, kind) > smallest_share / 4.0);
    let (mut large, mut small): (Vec<usize>, Vec<usize>) =
        (0..sizes.len()).filter(|&cluster| sizes[cluster] != [0, 0]).partition(|&cluster| is_large(cluster));

    let mut assignment =
        Assignment { splits: vec![0; sizes.len()], room: totals.map(|total| shares.map(|share| share * total)) };
    large.sort_by(|&left, &right| weight(right).total_cmp(&weight(left)));
    for cluster in large {
        let room = assignment.room[main_kind(cluster)];
        let roomiest = (1..3).fold(0, |best, split| if room[split] > room[best] { split } else { best });
        assignment.place(cluster, sizes[cluster], roomiest);
    }

    small.sort_by_key(|&cluster| lots[cluster]);
    // Clusters without posts come last, so that they can even out the profiles that the others brought along.
    let (with_posts, without): (Vec<usize>, Vec<usize>) = small.into_iter().partition(|&cluster| sizes[cluster][0] > 0);
    for (kind, run) in [with_posts, without].into_iter().enumerate() {
        let room = assignment.room[kind].map(|room| room.max(0.0));
        let scale = room.iter().sum::<f64>() / run.iter().map(|&cluster| sizes[cluster][kind]).sum::<u64>() as f64;
        let mut before = 0.0;
        for cluster in run {
            let size = sizes[cluster][kind] as f64;
            let middle = (before + size / 2.0) * scale;
            let split = usize::from(middle >= room[0]) + usize::from(middle >= room[0] + room[1]);
            assignment.place(cluster, sizes[cluster], split);
            before += size;
        }
    }
    assignment.splits
}

struct Assignment {
    splits: Vec<u8>,
    /// By kind and split, the rows that are still wanted.
    room: [[f64; 3]; 2],
}

impl Assignment {
    fn place(&mut self, cluster: usize, size: Size, split: usize) {
        self.splits[cluster] = split as u8;
        for (room, rows) in self.room.iter_mut().zip(size) {
            room[split] -= rows as f64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows_by_split(sizes: &[Size], shares: [f64; 3]) -> [[u64; 3]; 2] {
        let mut rows = [[0; 3]; 2];
        for (size, split) in sizes.iter().zip(splits_of(sizes, &vec![0; sizes.len()], Shares(shares))) {
            rows[0][usize::from(split)] += size[0];
            rows[1][usize::from(split)] += size[1];
        }
        rows
    }

    #[test]
    fn posts_and_profiles_each_get_their_shares() {
        let sizes = [vec![[1, 0]; 90], vec![[0, 1]; 10], vec![[1, 1]; 10]].concat();
        assert_eq!(rows_by_split(&sizes, [0.5, 0.0, 0.5]), [[50, 0, 50], [10, 0, 10]]);
    }

    #[test]
    fn a_huge_cluster_goes_to_the_largest_split_and_the_rest_to_the_others() {
        let sizes = [vec![[1, 0]; 10], vec![[90, 0]]].concat();
        assert_eq!(rows_by_split(&sizes, [0.8, 0.1, 0.1])[0], [90, 5, 5]);
    }
}
