//! A packed map beside a plain one.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

/// With what its rows add up to.
struct Map(Packed, Totals);

impl Map {
    fn new() -> Self {
        Self(Packed::new(Table::data(0)), Totals::default())
    }

    fn edit(&mut self, change: impl FnOnce(&mut Edit)) {
        let mut edit = Edit::new(&self.0);
        change(&mut edit);
        let mut patch = edit.finish();
        self.1.add(patch.difference);
        self.1.bytes -= self.0.apply(&mut patch);
    }

    fn is_sound(&self) -> bool {
        std::iter::successors(Some(self.0.audit(0)), |(_, next)| Some(self.0.audit((*next)?)))
            .all(|(is_sound, _)| is_sound)
    }

    fn through_pieces(&self) -> Self {
        let (mut copy, mut next) = (Self::new(), Some(0));
        while let Some(from) = next {
            let piece;
            (piece, next) = self.0.piece(from);
            copy.edit(|edit| edit.put_piece(&piece).unwrap());
        }
        copy
    }
}

fn hash(number: u64, value: &[u8]) -> u64 {
    store::row_hash(&key(Table::data(0), number), value)
}

fn put(edit: &mut Edit, number: u64, value: &[u8]) {
    edit.put_shared(number, hash(number, value), Bytes::copy_from_slice(value));
}

/// Gives what is then held of the row, and its hash. Each stretch of numbers has its own mix of rows.
fn change(edit: &mut Edit, number: u64, random: &mut StdRng) -> Option<(Bytes, u64)> {
    let common = random.random_range(0..400u16).to_be_bytes();
    let mut value = Bytes::copy_from_slice(&common[..random.random_range(0..3)]);
    let (mut whole, link) = (hash(number, &value), random.random::<u64>());
    match random.random_range(0..=number / 1000 % 4) {
        _ if random.random_bool(0.3) => {
            edit.remove(number);
            return None;
        }
        0 => put(edit, number, &value),
        1 => {
            whole = link;
            edit.put_shared(number, whole, value.clone());
        }
        2 => {
            value = [&value[..], &link.to_le_bytes(), b"rn"].concat().into();
            whole = hash(number, &value);
            edit.put_linked(number, whole, &value, link);
        }
        _ => {
            (value, whole) = (vec![link as u8; random.random_range(0..300)].into(), link);
            edit.put_own(number, whole, &value);
        }
    }
    Some((value, whole))
}

#[test]
fn it_behaves_as_a_map_and_gives_its_memory_back() {
    let (mut random, mut map, mut plain) = (StdRng::seed_from_u64(1), Map::new(), BTreeMap::new());
    let far = (0..u64::BITS).map(|bit| 1 << bit).chain([0, u64::MAX]);
    let numbers = Vec::from_iter(((7 << 32) - 4000..(7 << 32) + 4000).chain(far));
    for round in 0..600 {
        map.edit(|edit| {
            for _ in 0..if round % 100 == 50 { 3000 } else { random.random_range(0..20) } {
                let number = numbers[random.random_range(0..numbers.len())];
                match change(edit, number, &mut random) {
                    Some(row) => plain.insert(number, row),
                    None => plain.remove(&number),
                };
            }
        });
        let checksum = plain.values().map(|(_, hash)| *hash).fold(0, u64::wrapping_add);
        assert_eq!((map.1.rows, map.1.checksum), (plain.len() as u64, checksum), "round {round}");
    }
    for other in [&map, &map.through_pieces()] {
        assert!(other.is_sound() && other.0.pages.len() > 1 && other.1.checksum == map.1.checksum);
        let codes = other.0.shared_codes(&numbers);
        assert!(codes.iter().flatten().count() > 2000);
        for (number, code) in numbers.iter().zip(codes) {
            let value = plain.get(number).map(|(value, _)| value);
            assert_eq!(
                (other.0.get(*number).as_ref(), other.0.shared_code(*number)),
                (value, code)
            );
            code.inspect(|code| assert_eq!(other.0.values.form(*code).map(|it| &it.bytes), value));
        }
    }
    for some in numbers.chunks(100) {
        map.edit(|edit| some.iter().for_each(|number| edit.remove(*number)));
    }
    assert_eq!((map.1, map.0.pages.len()), (Totals::default(), 1));
}

#[test]
fn numbers_that_come_one_by_one_in_descending_order_are_packed_too() {
    let mut map = Map::new();
    (10_000..13_000).rev().for_each(|number| map.edit(|edit| put(edit, number, b"rn")));
    assert!(map.1.bytes < 3000 * 5 && map.is_sound(), "{:?}", map.1);
}

#[test]
fn values_beyond_the_last_code_are_kept_all_the_same() {
    let mut map = Map::new();
    map.edit(|edit| (0..70_000u64).for_each(|number| put(edit, number, &number.to_be_bytes())));
    assert!((0..70_000u64).all(|number| map.0.get(number).unwrap() == number.to_be_bytes()[..]));
    assert!(map.is_sound());
}

#[test]
fn damage_outlasts_any_change_to_its_chunk() {
    for changes in [0, 1, 1000] {
        let mut map = Map::new();
        map.edit(|edit| (0..300).for_each(|number| put(edit, 10 * number, b"rn")));
        assert!(map.0.flip_a_bit());
        map.edit(|edit| (0..changes).for_each(|number| put(edit, number, b"rn")));
        assert!(!map.is_sound(), "{changes}");
    }
}
