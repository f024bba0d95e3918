//! A copy beside the whole rows that it was given.

use prost::Message;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::models::{self, Identity, Question};
use crate::proto::v1::identity::Of;
use crate::proto::v1::question::About;
use crate::proto::v1::{self as pb, Row};
use crate::rtdb::Packer;

const NUMBERS: u64 = 600;

#[derive(Default)]
struct Whole(BTreeMap<Bytes, Bytes>);

impl Read for Whole {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.0.get(key).cloned())
    }

    fn scan<'a>(&'a self, from: &[u8], until: &[u8]) -> Rows<'a> {
        let rows = self.0.range::<[u8], _>(store::bounds(from, until));
        Box::new(rows.map(|(key, value)| Ok((key.clone(), value.clone()))))
    }
}

impl Whole {
    fn loaded(&self, version: u32) -> Copy {
        let mut copy = Copy::new(1);
        for some in Vec::from_iter(&self.0).chunks(700) {
            let mut packer = Packer::new(version);
            some.iter().for_each(|(key, value)| packer.add(key, value));
            copy.add(&packer.rows).unwrap();
        }
        copy
    }
}

fn digits(count: u64) -> String {
    (10_000_000_000_000 + count).to_string()
}

fn bits(count: u64) -> u64 {
    crate::values::Number::parse(&digits(count)).unwrap().bits()
}

fn key(table: u8, count: u64) -> Vec<u8> {
    [&[table][..], &bits(count).to_be_bytes()].concat()
}

/// Of one of six kinds, of which the last two are not served. With `is_linked` it names another row.
fn row(kind: u8, count: u64, id: &str, is_linked: bool) -> (Vec<u8>, Vec<u8>) {
    let (id, link) = (Bytes::from(id.to_owned()), is_linked.then(|| bits(count + 1)));
    let (imsi, links) = (link.unwrap_or(0), Vec::from_iter(link));
    let subscriber = [vec![0x35], key(0x2c, count)].concat();
    match kind {
        0 => {
            (key(0x21, count), pb::DnRecord { imsi, rn: id, ..Default::default() }.encode_to_vec())
        }
        1 => {
            let record = pb::ImsiRecord { sp: id, dns: links.repeat(3), ..Default::default() };
            (key(0x20, count), record.encode_to_vec())
        }
        2 => {
            let subscriber = if is_linked { subscriber.into() } else { Bytes::new() };
            let record = pb::SdsRouteRecord { destinations: vec!["hss".into()], subscriber };
            (key(0x2c, count), record.encode_to_vec())
        }
        3 => {
            let record = pb::ImeiRecord { black: true, imsis: links, ..Default::default() };
            (key(0x24, count), record.encode_to_vec())
        }
        4 => (subscriber, id.repeat(20)),
        _ => ([b"\x38MSISDN ", digits(count).as_bytes()].concat(), id.repeat(100)),
    }
}

fn answers(tables: &dyn Read, count: u64) -> impl PartialEq + std::fmt::Debug + use<> {
    let handset = pb::Equipment { imei: digits(count), imsi: digits(count + 1) };
    let asked = [About::Dn(digits(count)), About::Imsi(digits(count)), About::Equipment(handset)];
    let resolved = Identity::new(&Of::Imsi(digits(count))).unwrap().resolve(tables, 1).unwrap();
    (asked.map(|it| models::answer(Question::new(&it).unwrap(), tables).unwrap()), resolved)
}

#[test]
fn however_it_came_by_its_rows_it_has_their_checksum_and_gives_their_answers() {
    let (mut random, mut copy) = (StdRng::seed_from_u64(1), Copy::new(1));
    let mut whole = Whole::default();
    let hss = Row { key: b"\x28hss"[..].into(), value: Some(Bytes::new()) };
    for round in 0..60 {
        let change = |_| {
            let (kind, count) = (random.random_range(0..6), random.random_range(0..NUMBERS));
            let id = format!("d{}", random.random_range(0..5));
            let (key, value) = row(kind, count, &id, random.random());
            Row { key: key.into(), value: random.random_bool(0.8).then(|| value.into()) }
        };
        let changes = Vec::from_iter((0..100).map(change).chain([hss.clone()]));
        copy.change(&changes).unwrap();
        for Row { key, value } in changes {
            match value {
                Some(value) => whole.0.insert(key, value),
                None => whole.0.remove(&key),
            };
        }
        if round % 20 == 0 {
            let mut place = Some(Place::START);
            let pieces = std::iter::from_fn(|| copy.next_piece(&mut place).map(Ok));
            copy = Copy::from_pieces(1, pieces).unwrap();
        }
    }
    let hashes = whole.0.iter().map(|(key, value)| store::row_hash(key, value));
    let totals = (whole.0.len() as u64, hashes.fold(0, u64::wrapping_add));
    for copy in [copy, whole.loaded(1), whole.loaded(2)] {
        assert_eq!((copy.rows(), copy.checksum(), copy.others.len()), (totals.0, totals.1, 1));
        (0..NUMBERS).for_each(|count| assert_eq!(answers(&copy, count), answers(&whole, count)));
    }
}

#[test]
fn a_row_that_names_another_or_is_not_served_takes_few_bytes() {
    for kind in 0..6 {
        let rows = (0..5000).map(|count| row(kind, 37 * count, "d1", true));
        let whole = Whole(rows.map(|(key, value)| (key.into(), value.into())).collect());
        let bytes = whole.loaded(2).bytes();
        assert!(bytes < 5000 * 17, "{kind}: {bytes}");
    }
}
