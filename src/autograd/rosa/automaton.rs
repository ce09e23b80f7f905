//! A suffix automaton that knows where each of its strings last occurred.
//!
//! Both questions about the tree of suffix links would take a walk to its root, which on periodic text is as long as
//! the text. So that tree is cut into paths whose nodes share their last occurrence, and each path is a splay tree
//! ordered by depth (Sleator and Tarjan's link-cut tree).

/// No node. The root is 1.
const NIL: u32 = 0;

#[derive(Clone, Copy, Default)]
pub struct Node {
    /// Of its longest string.
    len: u32,
    link: u32,
    /// In its splay tree. The root of that has the node above its path as `parent`, and the path's `mark`.
    parent: u32,
    children: [u32; 2],
    mark: u32,
}

/// A suffix of the queries that is in the text.
#[derive(Clone, Copy)]
pub struct Match {
    node: u32,
    len: u32,
}

impl Match {
    pub const EMPTY: Self = Self { node: 1, len: 0 };
}

pub struct Automaton {
    nodes: Vec<Node>,
    /// A row of `alphabet` for each node.
    moves: Vec<u32>,
    alphabet: usize,
    last: u32,
}

impl std::ops::Index<u32> for Automaton {
    type Output = Node;

    fn index(&self, node: u32) -> &Node {
        &self.nodes[node as usize]
    }
}

impl std::ops::IndexMut<u32> for Automaton {
    fn index_mut(&mut self, node: u32) -> &mut Node {
        &mut self.nodes[node as usize]
    }
}

impl Automaton {
    pub fn new(alphabet: usize) -> Self {
        Self { nodes: vec![Node::default(); 2], moves: vec![NIL; 2 * alphabet], alphabet, last: 1 }
    }

    fn go(&mut self, node: u32, symbol: u8) -> &mut u32 {
        &mut self.moves[node as usize * self.alphabet + usize::from(symbol)]
    }

    /// A new node with the moves of `like`.
    fn add(&mut self, node: Node, like: u32) -> u32 {
        self.moves.extend_from_within(like as usize * self.alphabet..(like as usize + 1) * self.alphabet);
        self.nodes.push(node);
        self.nodes.len() as u32 - 1
    }

    /// Appends `symbol` to the text, and gives `mark` to every string that now ends it.
    pub fn push(&mut self, symbol: u8, mark: u32) {
        let new = self.add(Node { len: self[self.last].len + 1, ..Node::default() }, NIL);
        let mut from = self.last;
        while from != NIL && *self.go(from, symbol) == NIL {
            *self.go(from, symbol) = new;
            from = self[from].link;
        }
        let mut link = if from == NIL { 1 } else { *self.go(from, symbol) };
        if from != NIL && self[link].len > self[from].len + 1 {
            // The shorter strings of `old` move to a node just above it, on its path.
            let old = link;
            self.splay(old);
            let above = self[old].children[0];
            link = self
                .add(Node { len: self[from].len + 1, parent: old, children: [above, NIL], ..self[old] }, old);
            self[above].parent = link;
            self[old].children[0] = link;
            self[old].link = link;
            while from != NIL && *self.go(from, symbol) == old {
                *self.go(from, symbol) = link;
                from = self[from].link;
            }
        }
        (self[new].link, self[new].parent, self.last) = (link, link, new);
        let mut below = NIL;
        let mut node = new;
        while node != NIL {
            self.splay(node);
            let parted = std::mem::replace(&mut self[node].children[1], below);
            self[parted].mark = self[node].mark;
            below = node;
            node = self[node].parent;
        }
        self[below].mark = mark;
    }

    /// The longest suffix of `so_far` followed by `symbol` that is in the text.
    pub fn extend(&mut self, Match { mut node, len }: Match, symbol: u8) -> Match {
        while node != 1 && len <= self[self[node].link].len {
            node = self[node].link;
        }
        match self.deepest_with(node, symbol) {
            NIL => Match::EMPTY,
            from => Match { node: *self.go(from, symbol), len: len.min(self[from].len) + 1 },
        }
    }

    /// The mark of its last occurrence.
    pub fn mark(&mut self, found: Match) -> Option<u32> {
        (found.len > 0).then(|| {
            self.splay(found.node);
            self[found.node].mark
        })
    }

    /// The first of `node` and its suffixes that has a move on `symbol`, as all above that then have.
    fn deepest_with(&mut self, mut node: u32, symbol: u8) -> u32 {
        // In most texts it is this near.
        for _ in 0..8 {
            if node == NIL || *self.go(node, symbol) != NIL {
                return node;
            }
            node = self[node].link;
        }
        while node != NIL && *self.go(node, symbol) == NIL {
            self.splay(node);
            let above = self[node].parent;
            let mut at = self[node].children[0];
            let mut seen = node;
            let mut best = NIL;
            while at != NIL {
                let has = *self.go(at, symbol) != NIL;
                seen = at;
                best = if has { at } else { best };
                at = self[at].children[usize::from(has)];
            }
            self.splay(seen);
            node = if best == NIL { above } else { best };
        }
        node
    }

    /// Which child of its parent it is, unless it is the root of its splay tree.
    fn side(&self, node: u32) -> Option<usize> {
        self[self[node].parent].children.iter().position(|&child| child == node)
    }

    fn rotate(&mut self, node: u32, side: usize) {
        let parent = self[node].parent;
        let inner = self[node].children[1 - side];
        let above = self[parent].parent;
        if let Some(side) = self.side(parent) {
            self[above].children[side] = node;
        }
        self[parent].children[side] = inner;
        self[inner].parent = parent;
        self[node].children[1 - side] = parent;
        self[parent].parent = node;
        (self[node].parent, self[node].mark) = (above, self[parent].mark);
    }

    fn splay(&mut self, node: u32) {
        while let Some(side) = self.side(node) {
            let parent = self[node].parent;
            match self.side(parent) {
                None => {}
                Some(upper) if upper == side => self.rotate(parent, side),
                Some(upper) => {
                    self.rotate(node, side);
                    self.rotate(node, upper);
                    continue;
                }
            }
            self.rotate(node, side);
        }
    }
}
