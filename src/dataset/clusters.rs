//! Disjoint sets, of authors or of pictures.

/// A cluster is known by its lowest member, in whatever order it was linked.
pub struct Clusters {
    parents: Vec<u32>,
}

impl Clusters {
    pub fn new(members: usize) -> Self {
        Self { parents: (0..members as u32).collect() }
    }

    pub fn of(&mut self, mut member: u32) -> u32 {
        while self.parents[member as usize] != member {
            let grandparent = self.parents[self.parents[member as usize] as usize];
            self.parents[member as usize] = grandparent;
            member = grandparent;
        }
        member
    }

    pub fn link(&mut self, one: u32, other: u32) {
        let (one, other) = (self.of(one), self.of(other));
        self.parents[one.max(other) as usize] = one.min(other);
    }
}
