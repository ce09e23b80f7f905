//! Collectives between simulated devices, each in its own process or thread. They meet in a temporary folder.
//!
//! For each call, a rank leaves every rank a file with what it was asked and its numbers, and reads theirs. So a call returns only
//! when all have made it. Where real NCCL would hang or corrupt memory, because the calls differ or one never comes, this fails.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::gemm::Element;
use crate::stream::Stream;
use crate::{Error, device, events, memory, order};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    AllReduce,
    ReduceScatter,
    AllGather,
    /// With the root.
    Reduce(usize),
    Broadcast(usize),
}

/// The arguments of a collective. `count` is that of the smaller buffer.
pub struct Call {
    pub kind: Kind,
    pub send: u64,
    pub receive: u64,
    pub count: usize,
    pub element: Element,
    pub stream: Stream,
}

/// What an `ncclComm_t` points to.
pub struct Communicator {
    folder: PathBuf,
    rank: usize,
    size: usize,
    calls: usize,
}

impl Communicator {
    pub(crate) fn join(name: &str, rank: usize, size: usize) -> Result<Self, Error> {
        order::start_tracking();
        let mut joined = Self { folder: std::env::temp_dir().join(name), rank, size, calls: 0 };
        fs::create_dir_all(&joined.folder).map_err(failed)?;
        joined.exchange(&format!("a communicator of {size}"), &[]).map(|_| joined)
    }

    pub(crate) fn run(&mut self, call: &Call) -> Result<(), Error> {
        let &Call { kind, send, receive, count, element, stream } = call;
        stream.uncaptured("a collective")?;
        let (rank, part) = (self.rank, count * element.size());
        // The bytes that it reads and writes, and where it would be in place.
        let (sent, received, offset) = match kind {
            Kind::Reduce(root) | Kind::Broadcast(root) if root >= self.size => {
                return Err(Error::Invalid(format!("there is no rank {root}")));
            }
            Kind::AllReduce => (part, part, 0),
            Kind::ReduceScatter => (self.size * part, part, (rank * part) as i64),
            Kind::AllGather => (part, self.size * part, -((rank * part) as i64)),
            Kind::Reduce(root) => (part, if root == rank { part } else { 0 }, 0),
            Kind::Broadcast(root) => (if root == rank { part } else { 0 }, part, 0),
        };
        let overlap = send.max(receive) < (send + sent as u64).min(receive + received as u64);
        if overlap && send.checked_add_signed(offset) != Some(receive) {
            return Err(Error::Invalid(format!("the buffers of {kind:?} overlap, and are not in place")));
        }
        order::on(stream, true, || {
            let mut own = vec![0; sent];
            if sent > 0 {
                memory::read(send, &mut own)?;
            }
            let all = self.exchange(&format!("{kind:?} of {count} {element:?}"), &own)?;
            let sum = || {
                let mut sum = all[0].clone();
                for at in 0..sum.len() / element.size() {
                    element.set(&mut sum, at, all.iter().map(|one| element.get(one, at)).sum());
                }
                sum
            };
            let result = match kind {
                Kind::AllReduce | Kind::Reduce(_) => sum(),
                Kind::ReduceScatter => sum()[rank * part..][..part].to_vec(),
                Kind::AllGather | Kind::Broadcast(_) => all.concat(),
            };
            if received > 0 { memory::write(receive, &result) } else { Ok(()) }
        })?;
        let bytes = sent.max(received);
        events::emit(
            || json!({"event": "collective", "kind": format!("{kind:?}"), "bytes": bytes, "rank": rank}),
        )
    }

    /// Everyone's `bytes`, if all came for the same `purpose`.
    fn exchange(&mut self, purpose: &str, bytes: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
        self.calls += 1;
        let path = |from: usize, to: usize| self.folder.join(format!("{}-{from}-{to}", self.calls));
        for to in 0..self.size {
            let aside = path(self.rank, to).with_extension("part");
            fs::write(&aside, [purpose.as_bytes(), b"\n", bytes].concat()).map_err(failed)?;
            fs::rename(aside, path(self.rank, to)).map_err(failed)?;
        }
        let patience = device::setting("PTX_SIMULATOR_NCCL_SECONDS", 600).map_err(Error::Invalid)?;
        let deadline = Instant::now() + Duration::from_secs(patience);
        let read = |from: usize| {
            let (own, path) = (self.rank, path(from, self.rank));
            while !path.exists() {
                if Instant::now() > deadline {
                    return Err(Error::Mismatch(format!(
                        "rank {own} made {purpose}, and rank {from} never came"
                    )));
                }
                std::thread::sleep(Duration::from_millis(1));
            }
            let mut theirs =
                fs::read(&path).and_then(|all| fs::remove_file(&path).map(|()| all)).map_err(failed)?;
            let bytes =
                theirs.split_off(theirs.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1));
            match String::from_utf8_lossy(&theirs).trim_end() {
                same if same == purpose => Ok(bytes),
                other => Err(Error::Mismatch(format!("rank {own} made {purpose}, and rank {from} {other}"))),
            }
        };
        // All are read before any is refused, so that none is left behind.
        Vec::from_iter((0..self.size).map(read)).into_iter().collect()
    }

    /// Fails unless all ranks end here.
    pub(crate) fn finish(mut self) -> Result<(), Error> {
        let result = self.exchange("its end", &[]);
        // This succeeds for the last rank to read.
        fs::remove_dir(&self.folder).ok();
        result.map(drop)
    }
}

fn failed(cause: std::io::Error) -> Error {
    Error::Unsupported(format!("collectives without a temporary folder: {cause}"))
}
