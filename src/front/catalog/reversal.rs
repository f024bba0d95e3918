//! Putting back the rows that a transaction has changed.

use std::collections::HashMap;

use crate::front::Command;
use crate::proto::internal::past::Change;

/// Rows that can be put back only together, and the command that does it by the rules.
pub(crate) struct Reversal {
    pub rows: Vec<Change>,
    pub command: Box<dyn Command>,
}

/// Groups the rows that share a tie, directly or through others. The groups keep the order of their first rows.
pub(crate) fn tied(rows: Vec<(Change, Vec<Vec<u8>>)>) -> Vec<Vec<Change>> {
    fn root(parents: &mut [usize], mut row: usize) -> usize {
        while parents[row] != row {
            parents[row] = parents[parents[row]];
            row = parents[row];
        }
        row
    }
    let (mut parents, mut first_with) = (Vec::from_iter(0..rows.len()), HashMap::new());
    for (row, (_, ties)) in rows.iter().enumerate() {
        for tie in ties {
            let other = *first_with.entry(tie).or_insert(row);
            let (one, other) = (root(&mut parents, row), root(&mut parents, other));
            parents[one.max(other)] = one.min(other);
        }
    }
    let mut groups = vec![Vec::new(); rows.len()];
    for (row, (change, _)) in rows.into_iter().enumerate() {
        groups[root(&mut parents, row)].push(change);
    }
    groups.retain(|group| !group.is_empty());
    groups
}
