//! Steps a warp through a program.
//!
//! Lanes that branch apart form groups, and the group that is furthest behind runs, which joins them
//! again where their paths meet. That guess fails when the compiler moves a rare path to the end of
//! the kernel, so a group that reaches a collective instruction also waits there for its partners.

use super::access::Memories;
use super::{Checked, fail};
use crate::FaultKind;
use crate::program::{Collective, Members, Op, Program};
use crate::registers::{ALL, Mask, Registers, WARP, each, first, mask_of};
use crate::simd::vectorised;

#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    /// All lanes have passed the block barrier at this instruction.
    Barrier(usize),
    Finished,
}

/// Lanes that are not running.
struct Group {
    pc: usize,
    lanes: Mask,
    /// The lanes that it is waiting for, if any.
    missing: Mask,
}

pub struct Warp {
    registers: Registers,
    /// The lanes that are threads of the block.
    present: Mask,
    /// Those of them that have not exited.
    live: Mask,
    pub pc: usize,
    running: Mask,
    /// At most one group for each instruction.
    parked: Vec<Group>,
    /// The earliest instruction at which a parked group could run.
    horizon: usize,
}

impl Warp {
    pub fn new(index: usize, threads: usize, registers: Registers) -> Self {
        let present = mask_of(|lane| index * WARP + lane < threads);
        Self { registers, present, live: 0, pc: 0, running: 0, parked: Vec::new(), horizon: usize::MAX }
    }

    pub fn start_block(&mut self, block: [u32; 3]) {
        (self.pc, self.live, self.running) = (0, self.present, self.present);
        for (row, coordinate) in (0..).zip(block) {
            self.registers[row] = [coordinate; WARP];
        }
    }

    /// After a fault, `pc` is the instruction to blame.
    pub fn run(&mut self, program: &Program, memories: &mut Memories) -> Checked<Stop> {
        vectorised(
            #[inline(always)]
            || loop {
                if self.live == 0 {
                    return Ok(Stop::Finished);
                }
                if self.running == 0 || self.pc >= self.horizon {
                    self.reschedule(program)?;
                }
                if let Some(stop) = self.step(program, memories)? {
                    return Ok(stop);
                }
            },
        )
    }

    #[inline(always)]
    fn step(&mut self, program: &Program, memories: &mut Memories) -> Checked<Option<Stop>> {
        let instruction = &program.instructions[self.pc];
        if matches!(instruction.op, Op::Collective(..)) {
            self.join();
        }
        let active = match instruction.guard {
            None => self.running,
            Some((row, true)) => self.running & self.registers.truth(row),
            Some((row, false)) => self.running & !self.registers.truth(row),
        };
        match &instruction.op {
            _ if active == 0 => {}
            Op::Compute(work) => work(&mut self.registers, active),
            Op::Memory(op) => memories.execute(op, &mut self.registers, active)?,
            Op::Collective(members, op) => return self.collective(*members, op, active, memories),
            Op::Branch(target) if active == self.running => {
                self.pc = *target;
                return Ok(None);
            }
            Op::Branch(target) => self.park(*target, active, 0),
            Op::Switch(row, targets) => {
                for lane in each(active) {
                    let index = self.registers[*row][lane];
                    let Some(&target) = targets.get(index as usize) else {
                        return fail(FaultKind::BranchIndex(index), lane);
                    };
                    self.park(target, 1 << lane, 0);
                }
            }
            Op::Exit => {
                self.live &= !active;
                self.running &= !active;
                // Whoever waited for these lanes must look again.
                self.parked.iter_mut().for_each(|group| group.missing = 0);
                self.look_ahead();
            }
            Op::Fail(kind) => return fail((**kind).clone(), first(active)),
        }
        self.pc += 1;
        Ok(None)
    }

    #[inline(always)]
    fn collective(
        &mut self,
        members: Members,
        op: &Collective,
        active: Mask,
        memories: &mut Memories,
    ) -> Checked<Option<Stop>> {
        let needed = match members {
            Members::Warp => ALL,
            Members::Block => self.present,
            Members::Named(row) => {
                let named = &self.registers[row];
                let outsiders = active & mask_of(|lane| named[lane] >> lane & 1 == 0);
                if outsiders != 0 {
                    return fail(FaultKind::NotAMember, first(outsiders));
                }
                self.live
                    & if active == ALL { ALL } else { each(active).fold(0, |all, lane| all | named[lane]) }
            }
        };
        let missing = needed & !active;
        if missing & (self.running | !self.live) != 0 {
            return fail(absence(op, missing), first(active));
        } else if missing != 0 {
            self.park(self.pc, self.running, missing);
            return Ok(None);
        }
        match op {
            Collective::Exchange(work) => work(&mut self.registers, active),
            Collective::Mma { work, flops } => {
                memories.counts.mma += 1;
                memories.counts.flops += flops;
                work(&mut self.registers, active);
            }
            Collective::LoadMatrices(load) => memories.load_matrices(load, &mut self.registers)?,
            Collective::WarpBarrier => memories.races.warp_barrier(),
            Collective::BlockBarrier => {}
        }
        self.pc += 1;
        Ok(matches!(op, Collective::BlockBarrier).then_some(Stop::Barrier(self.pc - 1)))
    }

    /// Stops `lanes`, to go on from `pc`.
    fn park(&mut self, pc: usize, lanes: Mask, missing: Mask) {
        self.running &= !lanes;
        match self.parked.iter_mut().find(|group| group.pc == pc) {
            Some(group) => *group = Group { pc, lanes: group.lanes | lanes, missing },
            None => self.parked.push(Group { pc, lanes, missing }),
        }
        self.look_ahead();
    }

    /// Takes in the lanes that are parked at the current instruction.
    #[inline(always)]
    fn join(&mut self) {
        if let Some(index) = self.parked.iter().position(|group| group.pc == self.pc) {
            self.running |= self.parked.swap_remove(index).lanes;
            self.look_ahead();
        }
    }

    fn look_ahead(&mut self) {
        let ready = self.parked.iter().filter(|group| group.missing == 0);
        self.horizon = ready.map(|group| group.pc).min().unwrap_or(usize::MAX);
    }

    /// Switches to the group that is furthest behind, or fails if all are waiting for each other.
    fn reschedule(&mut self, program: &Program) -> Checked {
        if self.running != 0 {
            self.park(self.pc, self.running, 0);
        }
        let stuck = &self.parked[0];
        if let (usize::MAX, Op::Collective(_, op)) = (self.horizon, &program.instructions[stuck.pc].op) {
            self.pc = stuck.pc;
            return fail(absence(op, stuck.missing), first(stuck.lanes));
        }
        self.pc = self.horizon;
        self.join();
        Ok(())
    }
}

fn absence(op: &Collective, missing: Mask) -> FaultKind {
    match op {
        Collective::BlockBarrier => FaultKind::DivergentBarrier,
        _ => FaultKind::InactiveLanes(missing),
    }
}
