//! A repository's Merkle search tree.

use crate::encode::{Block, Cbor, Hash};
use sha2::{Digest, Sha256};

pub struct Leaf {
    /// `collection/rkey`
    pub key: String,
    pub record: Block,
}

struct Node {
    leaves: Vec<Leaf>,
    /// One before each leaf, and one after the last. They are exactly one layer down.
    children: Vec<Subtree>,
    /// `None` from a change until the next `seal`.
    block: Option<Block>,
}

type Subtree = Option<Box<Node>>;

#[derive(Default)]
pub struct Tree {
    root: Subtree,
    layer: u32,
}

/// The keys strictly between `after` and `before`.
pub struct Span<'a> {
    pub after: &'a str,
    pub before: &'a str,
    pub is_descending: bool,
    pub limit: usize,
}

impl Tree {
    pub fn get(&self, key: &str) -> Option<&Block> {
        let mut node = self.root.as_deref()?;
        loop {
            match node.find(key) {
                Ok(index) => return Some(&node.leaves[index].record),
                Err(index) => node = node.children[index].as_deref()?,
            }
        }
    }

    /// The nodes of a sealed tree on the way to a key, or to where it would be.
    pub fn nodes_to(&self, key: &str) -> Vec<Block> {
        let (mut nodes, mut next) = (Vec::new(), self.root.as_deref());
        while let Some(node) = next {
            nodes.extend(node.block.clone());
            next = node.find(key).err().and_then(|index| node.children[index].as_deref());
        }
        nodes
    }

    pub fn put(&mut self, key: String, record: Block) {
        let layer = layer_of(&key);
        while self.layer < layer {
            self.root = close(Node::above(self.root.take().and_then(close)));
            self.layer += 1;
        }
        self.root = insert(self.root.take(), self.layer - layer, Leaf { key, record });
    }

    pub fn remove(&mut self, key: &str) {
        self.root = remove(self.root.take(), key);
        while let Some(mut top) = self.root.take_if(|node| node.leaves.is_empty()) {
            self.root = top.children.pop().flatten();
            self.layer -= 1;
        }
        if self.root.is_none() {
            self.layer = 0;
        }
    }

    /// Encodes the nodes that changed. Returns the root's hash, and those nodes.
    pub fn seal(&mut self, rev: u64) -> (Hash, Vec<Block>) {
        let mut changed = Vec::new();
        let root = self.root.get_or_insert_with(|| Node::above(None)).seal(rev, &mut changed);
        (root, changed)
    }

    /// The nodes and records of a sealed tree, depth first: a node, then its subtrees and records in key order.
    pub fn blocks(&self) -> Vec<&Block> {
        let mut blocks = Vec::new();
        walk(&self.root, &mut blocks);
        blocks
    }

    pub fn leaves(&self, span: &Span) -> Vec<&Leaf> {
        let mut leaves = Vec::new();
        collect(&self.root, span, &mut leaves);
        leaves
    }
}

impl Node {
    fn above(child: Subtree) -> Box<Self> {
        Box::new(Self { leaves: Vec::new(), children: vec![child], block: None })
    }

    fn find(&self, key: &str) -> Result<usize, usize> {
        self.leaves.binary_search_by(|leaf| leaf.key.as_str().cmp(key))
    }

    fn seal(&mut self, rev: u64, changed: &mut Vec<Block>) -> Hash {
        if let Some(block) = &self.block {
            return block.hash;
        }
        let links: Vec<Option<Hash>> =
            self.children.iter_mut().map(|child| child.as_mut().map(|node| node.seal(rev, changed))).collect();
        let mut cbor = Cbor::with_capacity(64 + 128 * self.leaves.len());
        cbor.map(2).text("e").list(self.leaves.len());
        let mut previous: &[u8] = &[];
        for (leaf, right) in self.leaves.iter().zip(&links[1..]) {
            let key = leaf.key.as_bytes();
            let shared = key.iter().zip(previous).take_while(|(ours, theirs)| ours == theirs).count();
            cbor.map(4).text("k").bytes(&key[shared..]).text("p").number(shared as u64);
            cbor.text("t").link_or_null(*right).text("v").link(&leaf.record.hash);
            previous = key;
        }
        cbor.text("l").link_or_null(links[0]);
        let block = Block::new(cbor.0, rev);
        changed.push(block.clone());
        self.block.insert(block).hash
    }
}

fn layer_of(key: &str) -> u32 {
    let hash: Hash = Sha256::digest(key).into();
    u128::from_be_bytes(hash[..16].try_into().unwrap()).leading_zeros() / 2
}

/// A node that is about to change.
fn open(tree: Subtree) -> Box<Node> {
    let mut node = tree.unwrap_or_else(|| Node::above(None));
    node.block = None;
    node
}

fn close(node: Box<Node>) -> Subtree {
    (!node.leaves.is_empty() || node.children[0].is_some()).then_some(node)
}

/// `depth` is how many layers further down the leaf belongs.
fn insert(tree: Subtree, depth: u32, leaf: Leaf) -> Subtree {
    let mut node = open(tree);
    match node.find(&leaf.key) {
        Ok(index) => node.leaves[index] = leaf,
        Err(index) if depth > 0 => node.children[index] = insert(node.children[index].take(), depth - 1, leaf),
        Err(index) => {
            let (left, right) = split(node.children[index].take(), &leaf.key);
            node.children[index] = left;
            node.children.insert(index + 1, right);
            node.leaves.insert(index, leaf);
        }
    }
    Some(node)
}

fn split(tree: Subtree, key: &str) -> (Subtree, Subtree) {
    if tree.is_none() {
        return (None, None);
    }
    let mut left = open(tree);
    let index = left.leaves.partition_point(|leaf| leaf.key.as_str() < key);
    let (leaves, mut children) = (left.leaves.split_off(index), left.children.split_off(index));
    let (below, above) = split(children[0].take(), key);
    left.children.push(below);
    children[0] = above;
    (close(left), close(Box::new(Node { leaves, children, block: None })))
}

fn remove(tree: Subtree, key: &str) -> Subtree {
    let mut node = open(Some(tree?));
    match node.find(key) {
        Ok(index) => {
            node.leaves.remove(index);
            let right = node.children.remove(index + 1);
            node.children[index] = join(node.children[index].take(), right);
        }
        Err(index) => node.children[index] = remove(node.children[index].take(), key),
    }
    close(node)
}

fn join(left: Subtree, right: Subtree) -> Subtree {
    if left.is_none() || right.is_none() {
        return left.or(right);
    }
    let (mut left, mut right) = (open(left), open(right));
    right.children[0] = join(left.children.pop().flatten(), right.children[0].take());
    left.leaves.append(&mut right.leaves);
    left.children.append(&mut right.children);
    Some(left)
}

fn walk<'a>(tree: &'a Subtree, blocks: &mut Vec<&'a Block>) {
    let Some(node) = tree else { return };
    blocks.push(node.block.as_ref().expect("a sealed tree"));
    walk(&node.children[0], blocks);
    for (leaf, right) in node.leaves.iter().zip(&node.children[1..]) {
        blocks.push(&leaf.record);
        walk(right, blocks);
    }
}

fn collect<'a>(tree: &'a Subtree, span: &Span, leaves: &mut Vec<&'a Leaf>) {
    let Some(node) = tree else { return };
    let start = node.leaves.partition_point(|leaf| leaf.key.as_str() <= span.after);
    let end = node.leaves.partition_point(|leaf| leaf.key.as_str() < span.before).max(start);
    // Even slots are subtrees, and odd ones the leaves between them.
    for step in 0..=2 * (end - start) {
        if leaves.len() >= span.limit {
            return;
        }
        let slot = if span.is_descending { 2 * end - step } else { 2 * start + step };
        if slot % 2 == 1 {
            leaves.push(&node.leaves[slot / 2]);
        } else {
            collect(&node.children[slot / 2], span, leaves);
        }
    }
}
