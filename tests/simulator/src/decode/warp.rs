//! Barriers, and the instructions that exchange values between lanes.

use super::operands::compute;
use super::{Decoded, Decoder, Refusal};
use crate::program::{Collective, Compute, Members, Op};
use crate::ptx::Operand;
use crate::registers::{Row, WARP, each, lanes, mask_of};

impl Decoder<'_> {
    pub fn barrier(&mut self) -> Decoded {
        self.take("cta");
        self.take("aligned");
        self.require(&["sync"])?;
        let op = match (self.take("warp"), &self.current.operands[..]) {
            (true, [members]) => {
                Op::Collective(Members::Named(self.input::<u32>(members)?), Collective::WarpBarrier)
            }
            (false, [Operand::Integer(_)]) => Op::Collective(Members::Block, Collective::BlockBarrier),
            _ => return Err(Refusal::Operands),
        };
        self.emit(op)
    }

    fn exchange(&mut self, members: Row, work: Compute) -> Decoded {
        self.require(&["sync"])?;
        self.emit(Op::Collective(Members::Named(members), Collective::Exchange(work)))
    }

    pub fn shuffle(&mut self) -> Decoded {
        self.require(&["b32"])?;
        match self.take_any(&["up", "down", "bfly", "idx"]).ok_or(Refusal::Unknown)? {
            "up" => self.shuffle_by(|lane, b, _, bound| (lane - b, lane - b >= bound)),
            "down" => self.shuffle_by(|lane, b, _, bound| (lane + b, lane + b <= bound)),
            "bfly" => self.shuffle_by(|lane, b, _, bound| (lane ^ b, lane ^ b <= bound)),
            _ => self.shuffle_by(|lane, b, segment, bound| {
                let from = lane & segment | b & !segment;
                (from, from <= bound)
            }),
        }
    }

    /// `pick` takes a lane, its operand, the segment mask and the bound on the source lane. It
    /// returns the source lane, and whether that is in range.
    fn shuffle_by(
        &mut self,
        pick: impl Fn(i32, i32, i32, i32) -> (i32, bool) + Send + Sync + 'static,
    ) -> Decoded {
        let results = self.items(0)?;
        let d = self.output::<u32>(results.first().ok_or(Refusal::Operands)?)?;
        let in_range = results.get(1).map(|predicate| self.output::<bool>(predicate)).transpose()?;
        let [a, b, c] = [self.source::<u32>(1)?, self.source::<u32>(2)?, self.source::<u32>(3)?];
        let members = self.source::<u32>(4)?;
        let work = compute(
            #[inline(always)]
            move |registers, active| {
                let (a, b, c) = (registers[a], registers.read::<i32>(b), registers.read::<i32>(c));
                let choose = |lane: usize| {
                    let (own, segment) = (lane as i32, c[lane] >> 8 & 31);
                    pick(own, b[lane] & 31, segment, own & segment | c[lane] & 31 & !segment)
                };
                let valid = lanes(|lane| choose(lane).1);
                let from = lanes(|lane| if valid[lane] { choose(lane).0 as u32 } else { lane as u32 });
                // What an absent lane supplies is undefined, so it supplies NaN.
                let offered = lanes(|lane| a[lane] | (active >> lane & 1).wrapping_sub(1));
                registers.write(d, active, lanes(|lane| offered[from[lane] as usize % WARP]));
                if let Some(in_range) = in_range {
                    registers.write(in_range, active, valid);
                }
            },
        );
        self.exchange(members, work)
    }

    pub fn vote(&mut self) -> Decoded {
        let mode = self.take_any(&["all", "any", "uni", "ballot"]).ok_or(Refusal::Unknown)?;
        let tally: fn(u32, u32) -> u32 = match (mode, self.take_type()?) {
            ("all", "pred") => |ayes, voters| (ayes == voters).into(),
            ("any", "pred") => |ayes, _| (ayes != 0).into(),
            ("uni", "pred") => |ayes, voters| (ayes == 0 || ayes == voters).into(),
            ("ballot", "b32") => |ayes, _| ayes,
            _ => return Err(Refusal::Unknown),
        };
        let (d, votes, members) = (self.result::<u32>(2)?, self.source::<bool>(1)?, self.source::<u32>(2)?);
        let work: Compute = Box::new(move |registers, active| {
            let (ayes, voters) = (registers.truth(votes), registers[members].map(|named| named & active));
            registers.write(d, active, voters.map(|voters| tally(ayes & voters, voters)));
        });
        self.exchange(members, work)
    }

    /// Each lane gets the mask of the members that hold the same value.
    pub fn match_any(&mut self) -> Decoded {
        self.require(&["any", "b32"])?;
        let (d, a, members) = (self.result::<u32>(2)?, self.source::<u32>(1)?, self.source::<u32>(2)?);
        let work: Compute = Box::new(move |registers, active| {
            let (values, named) = (registers[a], registers[members]);
            let peers = lanes(|lane| named[lane] & active & mask_of(|other| values[other] == values[lane]));
            registers.write(d, active, peers);
        });
        self.exchange(members, work)
    }

    pub fn reduce(&mut self) -> Decoded {
        let operation = self.take_any(&["add", "min", "max", "and", "or", "xor"]).ok_or(Refusal::Unknown)?;
        let combine: fn(u32, u32) -> u32 = match (operation, self.take_type()?) {
            ("add", "u32" | "s32") => u32::wrapping_add,
            ("min", "u32") => u32::min,
            ("max", "u32") => u32::max,
            ("min", "s32") => |a, b| (a as i32).min(b as i32) as u32,
            ("max", "s32") => |a, b| (a as i32).max(b as i32) as u32,
            ("and", "b32") => |a, b| a & b,
            ("or", "b32") => |a, b| a | b,
            ("xor", "b32") => |a, b| a ^ b,
            _ => return Err(Refusal::Unknown),
        };
        let (d, a, members) = (self.result::<u32>(2)?, self.source::<u32>(1)?, self.source::<u32>(2)?);
        let work: Compute = Box::new(move |registers, active| {
            let total = |named: u32| each(named & active).map(|lane| registers[a][lane]).reduce(combine);
            let totals = registers[members].map(|named| total(named).unwrap_or(!0));
            registers.write(d, active, totals);
        });
        self.exchange(members, work)
    }

    pub fn active_mask(&mut self) -> Decoded {
        self.require(&["b32"])?;
        let d = self.result::<u32>(0)?;
        self.emit(Op::Compute(Box::new(move |registers, active| registers.write(d, active, [active; WARP]))))
    }
}
