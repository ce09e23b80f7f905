//! A graph: the work captured from a stream, to be run again and again at the same addresses.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::json;

use crate::{Error, events, memory, order};

/// One piece of a stream's work.
#[derive(Clone)]
pub enum Node {
    /// A launch, a GEMM, a fill or a copy within the device.
    Work(Arc<dyn Fn() -> Result<(), Error> + Send + Sync>),
    /// Puts memory at an address from [`memory::reserve`].
    Allocate {
        address: u64,
        bytes: usize,
    },
    Free(u64),
}

impl Node {
    pub fn work(work: impl Fn() -> Result<(), Error> + Send + Sync + 'static) -> Self {
        Self::Work(Arc::new(work))
    }

    pub fn run(&self) -> Result<(), Error> {
        match *self {
            Self::Work(ref work) => work(),
            Self::Allocate { address, bytes } => {
                memory::map(address, bytes).and_then(|()| Ok(order::access(address)?))
            }
            Self::Free(address) => memory::free(address),
        }
    }
}

/// What a `CUgraph` points to.
#[derive(Clone, Default)]
pub struct Graph {
    nodes: Vec<Node>,
    /// What the nodes allocate and do not free.
    unfreed: BTreeSet<u64>,
}

impl Graph {
    pub(crate) fn push(&mut self, node: Node) -> Result<(), Error> {
        match node {
            Node::Allocate { address, .. } => drop(self.unfreed.insert(address)),
            Node::Free(address) if !self.unfreed.remove(&address) => {
                return Err(Error::Invalid(format!("a graph frees {address:#x}, which it does not own")));
            }
            _ => {}
        }
        self.nodes.push(node);
        Ok(())
    }
}

/// What a `CUgraphExec` points to.
pub struct GraphExec {
    pub(crate) graph: Graph,
    /// Whether a launch first frees what the one before left allocated.
    pub(crate) auto_free: bool,
}

impl GraphExec {
    pub(crate) fn launch(&self) -> Result<(), Error> {
        for &address in self.graph.unfreed.iter().filter(|&&address| memory::find(address).is_ok()) {
            if !self.auto_free {
                let reason = format!("a graph is relaunched before its allocation {address:#x} is freed");
                return Err(Error::Invalid(reason));
            }
            memory::free(address)?;
        }
        events::emit(|| json!({"event": "graph_launch"}))?;
        self.graph.nodes.iter().try_for_each(Node::run)
    }
}
