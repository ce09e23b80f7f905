//! Gives each register its rows.
//!
//! An unrolled kernel names tens of thousands of registers, which would not fit in the host's cache.
//! Most are temporaries: set unconditionally, then used before the next label. Those share rows.

use crate::ptx::{Body, Operand, Statement};
use crate::registers::Row;

#[derive(Clone, Copy)]
struct Life {
    /// How many labels precede the first mention.
    stretch: usize,
    last: usize,
    temporary: bool,
}

/// Returns the first row of each register, none below `next`, and the first row left over.
pub fn allocate(body: &Body, mut next: Row) -> (Vec<Row>, Row) {
    let mut lives = lives(body);
    let mut rows = vec![None; body.sizes.len()];
    let mut spare = [Vec::new(), Vec::new()];
    for (index, statement) in body.statements.iter().enumerate() {
        mentions(statement, &mut |register, _| {
            let wide = body.is_wide(register);
            rows[register].get_or_insert_with(|| {
                let temporary = lives[register].is_some_and(|life| life.temporary);
                temporary.then(|| spare[usize::from(wide)].pop()).flatten().unwrap_or_else(|| {
                    let row = next;
                    next += 1 + Row::from(wide);
                    row
                })
            });
        });
        mentions(statement, &mut |register, _| {
            if lives[register].take_if(|life| life.temporary && life.last == index).is_some() {
                spare[usize::from(body.is_wide(register))].extend(rows[register]);
            }
        });
    }
    (rows.into_iter().map(Option::unwrap_or_default).collect(), next)
}

fn lives(body: &Body) -> Vec<Option<Life>> {
    let mut labelled = vec![false; body.statements.len()];
    for &target in &body.labels {
        labelled[target] = true;
    }
    let mut lives = vec![None; body.sizes.len()];
    let mut stretch = 0;
    for (index, statement) in body.statements.iter().enumerate() {
        stretch += usize::from(labelled[index]);
        mentions(statement, &mut |register, sets| {
            let life: &mut Life =
                lives[register].get_or_insert(Life { stretch, last: index, temporary: sets });
            life.temporary &= life.stretch == stretch;
            life.last = index;
        });
    }
    lives
}

/// Visits a statement's registers, results last, saying of each whether it is certainly set.
fn mentions(statement: &Statement, visit: &mut impl FnMut(usize, bool)) {
    fn walk(operand: &Operand, sets: bool, visit: &mut impl FnMut(usize, bool)) {
        match operand {
            Operand::Register(register) | Operand::Negated(register) => visit(*register, sets),
            Operand::Address(base, _) => walk(base, false, visit),
            Operand::List(items) => items.iter().for_each(|item| walk(item, sets, visit)),
            _ => {}
        }
    }
    if let Some((register, _)) = statement.guard {
        visit(register, false);
    }
    let has_result = !["bar", "brx"].iter().any(|prefix| statement.opcode.starts_with(prefix));
    for (position, operand) in statement.operands.iter().enumerate().rev() {
        walk(operand, position == 0 && has_result && statement.guard.is_none(), visit);
    }
}
