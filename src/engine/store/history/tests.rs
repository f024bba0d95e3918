//! The history against a plain list of transactions, through indexing, trimming and restarts.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::engine::store::{Batch, Creations, Image, NewRow, NumberKey, Store};
use crate::proto::internal as pb;

fn key(table: u8, number: u64) -> NumberKey {
    Table::data(table).key(&number.to_be_bytes()).try_into().unwrap()
}

/// For each level from the first, its changes in key order.
#[derive(Default)]
struct Model {
    levels: Vec<Vec<past::Change>>,
    checksums: Vec<u64>,
    rows: BTreeMap<Bytes, Bytes>,
    tallies: Tallies,
}

impl Model {
    fn add_level(&mut self, changes: BTreeMap<NumberKey, Option<Bytes>>) {
        let mut level = Vec::new();
        for (key, value) in changes {
            let key = Bytes::copy_from_slice(&key);
            let before = self.rows.remove(&key);
            self.rows.extend(value.clone().map(|value| (key.clone(), value)));
            self.tallies.change(&key, before.as_deref(), value.as_deref());
            level.push(past::Change { key, value, before });
        }
        self.levels.push(level);
        self.checksums.push(self.tallies.checksum());
    }

    fn creations(&mut self, random: &mut StdRng) -> pb::Txn {
        let values = vec![Bytes::from("one"), Bytes::from("another")];
        let (mut rows, count) = (Vec::new(), random.random_range(1..10));
        for level in 0..count {
            let new = Vec::from_iter((0..300).map(|it| (key(0, random.random()), it % 2)));
            rows.extend(new.iter().map(|(key, value)| NewRow::new(*key, level, *value)));
            let change = |(key, value): (_, u16)| (key, Some(values[usize::from(value)].clone()));
            self.add_level(new.into_iter().map(change).collect());
        }
        let creations = Creations::new(rows, values, vec!["a note".into(); count.into()]).unwrap();
        pb::Txn { creations: creations.encoded().clone(), ..Default::default() }
    }

    /// Some change a row that has just been created.
    fn ordinary(&mut self, random: &mut StdRng) -> pb::Txn {
        let table = if random.random_ratio(1, 200) { 2 } else { 1 };
        let latest = self.levels.last().map(|level| level[0].key[..].try_into().unwrap());
        let keys = [key(table, random.random_range(0..5000))].into_iter().chain(latest);
        let value = random.random_bool(0.8).then(|| vec![random.random(); 200].into());
        self.add_level(keys.map(|key| (key, value.clone())).collect());
        let change = |it: &past::Change| pb::Change {
            key: it.key.clone(),
            value: it.value.clone(),
            is_new: false,
        };
        let changes = self.levels[self.levels.len() - 1].iter().map(change).collect();
        pb::Txn { changes, ..Default::default() }
    }
}

fn past(view: &View, from: u64, patterns: Option<&[KeyPattern]>) -> Vec<past::Txn> {
    let mut all = Vec::new();
    let visit = |txn, _| Ok((all.push(txn), true).1);
    view.visit_past(HistoryPosition::before_level(from), patterns, visit).unwrap();
    all
}

fn agrees(view: &View, model: &Model, random: &mut StdRng) {
    let kept = past(view, 0, None);
    let (first, last) = (kept[0].level, model.levels.len() as u64);
    assert_eq!(Vec::from_iter(kept.iter().map(|it| it.level)), Vec::from_iter(first..=last));
    for past::Txn { level, changes, checksum, .. } in &kept {
        let place = *level as usize - 1;
        assert_eq!((changes, *checksum), (&model.levels[place], model.checksums[place]));
    }
    for round in 0..10 {
        let (from, level) = (random.random_range(0..last), random.random_range(first..=last));
        let changes = &model.levels[level as usize - 1];
        let sent = view.history(level..last + 1).unwrap().unwrap().levels.remove(0);
        assert_eq!((sent.level, sent.checksum), (level, model.checksums[level as usize - 1]));
        let sent = sent.changes.iter().map(|it| (&it.key, &it.value));
        assert!(sent.eq(changes.iter().map(|it| (&it.key, &it.value))));

        let (pattern, start) = match changes[random.random_range(0..changes.len())].key.to_vec() {
            _ if round == 0 => {
                (KeyPattern::InTable(Table::data(2), Vec::new()), Table::data(2).key(&[]))
            }
            key => (KeyPattern::Exactly(key.clone()), key),
        };
        let has_it = |txn: &&past::Txn| txn.changes.iter().any(|it| it.key.starts_with(&start));
        let found = past(view, from, Some(&[pattern]));
        assert!(
            found
                .iter()
                .filter(has_it)
                .eq(kept.iter().filter(has_it).filter(|it| it.level >= from))
        );
    }
}

#[test]
fn it_gives_back_every_level_that_it_keeps_and_a_search_misses_none() {
    const BYTES_MAX: usize = 1 << 20;
    let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    let mut model = Model::default();
    for _ in 0..3 {
        let (store, mut size) =
            (Store::open_within(folder.path(), 16 << 20).unwrap(), HistorySize::default());
        for step in 1..=60 {
            let txn = |_| match random.random_ratio(1, 20) {
                true => model.creations(&mut random),
                false => model.ordinary(&mut random),
            };
            let txns = (0..1 << (step % 6)).map(txn).collect();
            let encoded = pb::Batch { txns, ..Default::default() }.encode_to_vec().into();
            let batch = Batch::read(&encoded, false).unwrap();
            let txns = Vec::from_iter(batch.txns(false));
            store.apply(&store.view(), &txns, Bytes::new(), 2, |_, _| {}).unwrap();
            if step % 7 == 0 {
                store.tend_history(&mut size, BYTES_MAX).unwrap();
            }
        }
        agrees(&store.view(), &model, &mut random);
        assert_eq!(Image::verify(store.view()).unwrap().tallies, model.tallies);
        store.flush().unwrap();
        while Arc::strong_count(&store.0) > 1 {
            std::thread::yield_now();
        }
    }
    let (store, size) = (Store::open(folder.path()).unwrap(), &mut HistorySize::default());
    store.tend_history(size, BYTES_MAX).unwrap();
    let bytes = |from: &[u8], until: &[u8]| -> usize {
        store.view().scan(from, until).map(|row| row.unwrap().1.len()).sum()
    };
    assert!((BYTES_MAX / 2..BYTES_MAX).contains(&bytes(&[PREFIX], &[PREFIX + 1])));
    assert!((1000..BYTES_MAX / 5).contains(&bytes(&[0, 0], &[PREFIX])));
    let start = store.view().not_forgotten(HistoryPosition::default()).unwrap();
    assert_eq!(start.level + 1, past(&store.view(), 0, None)[0].level);
    assert_eq!(bytes(&[PREFIX], &start.key()), 0);
    let absent = [KeyPattern::Exactly(key(0, 1).into())];
    let searched = store.view().stretches_with(&absent, HistoryPosition::default()).unwrap();
    assert!(searched.len() == 1 && searched[0].first.level > past(&store.view(), 0, None)[0].level);

    store.install(store.stage(Image::new(store.view())).unwrap()).unwrap();
    store.tend_history(size, BYTES_MAX).unwrap();
    agrees(&store.view(), &model, &mut random);
}
