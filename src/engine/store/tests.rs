//! The store against a plain map, through merges, flushes, restarts and a cache that is too small.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::proto::internal::Change;

/// Many share their first nine bytes, and some are the start of others.
fn key(random: &mut StdRng) -> Vec<u8> {
    let rest = Vec::from_iter((0..random.random_range(0..12)).map(|_| random.random_range(0..2)));
    Table::data(random.random_range(0..2)).key(&rest)
}

fn agrees(view: &View, model: &BTreeMap<Vec<u8>, Vec<u8>>, random: &mut StdRng) {
    for _ in 0..20 {
        let (from, until) = (key(random), key(random));
        assert_eq!(view.get(&from).unwrap().as_deref(), model.get(&from).map(|it| &it[..]));
        let rows =
            view.scan(&from, &until).map(|row| row.map(|(key, value)| (key.into(), value.into())));
        let expected = model
            .range::<[u8], _>(bounds(&from, &until))
            .map(|(key, it)| (key.clone(), it.clone()));
        let expected = Vec::from_iter(expected);
        assert_eq!(rows.collect::<Result<Vec<(Vec<u8>, Vec<u8>)>>>().unwrap(), expected);
        let (mut visited, most) = (Vec::new(), random.random_range(1..200));
        let visit = |key: &[u8], value: &[u8]| {
            visited.push((key.to_vec(), value.to_vec()));
            Ok(visited.len() < most)
        };
        view.visit(&from, &until, visit).unwrap();
        assert_eq!(visited, expected[..most.min(expected.len())]);
    }
}

#[test]
fn every_view_stays_what_a_map_was_at_its_moment() {
    const MEMORY_BYTES: usize = 400 << 10;
    let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    let mut model = BTreeMap::new();
    for _ in 0..4 {
        let (store, mut kept) =
            (Store::open_within(folder.path(), MEMORY_BYTES).unwrap(), Vec::new());
        for step in 0..200 {
            let change = |_| {
                let value = random
                    .random_bool(0.7)
                    .then(|| vec![random.random(); [0, 9, 40, 40, 600][random.random_range(0..5)]]);
                Change { key: key(&mut random).into(), value: value.map(Into::into), is_new: false }
            };
            let changes = Vec::from_iter((0..1 << (step % 7)).map(change));
            for Change { key, value, .. } in &changes {
                model.remove(&key[..]);
                model.extend(value.iter().map(|value| (key.to_vec(), value.to_vec())));
            }
            store.apply_directly(changes, Bytes::new()).unwrap();
            if step % 25 == 0 {
                kept.push((store.view(), model.clone()));
            }
        }
        for (view, model) in &kept {
            agrees(&view.clone().on_runtime(), model, &mut random);
            agrees(view, model, &mut random);
            Image::verify(view.clone()).unwrap();
        }
        store.flush().unwrap();
        drop(kept);
        while Arc::strong_count(&store.0) > 1 {
            std::thread::yield_now();
        }
    }
    assert_eq!(Store::open(folder.path()).unwrap().head().sequence, 800);
}

fn numbered(numbers: impl Iterator<Item = u64>) -> Vec<Change> {
    let key = |number: u64| Table::data(0).key(&number.to_be_bytes()).into();
    numbers
        .map(|number| Change { key: key(number), value: Some("a value".into()), is_new: false })
        .collect()
}

#[test]
fn rows_are_counted_right_when_the_cache_has_neither_their_blocks_nor_their_filters() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open_within(folder.path(), 100 << 10).unwrap();
    store.apply_directly(numbered((0..60_000).map(|it| it * 64)), Bytes::new()).unwrap();
    store.flush().unwrap();
    for start in (0..60_000).step_by(500) {
        let changes = numbered((start..start + 500).map(|it| it * 64 + 1));
        let batch = Batch::of_changes(&changes);
        let txns = Vec::from_iter(batch.txns(false));
        store.apply(&store.view().on_runtime(), &txns, Bytes::new(), 1, |_, _| {}).unwrap();
    }
    assert_eq!(Image::verify(store.view()).unwrap().tallies.rows(Table::data(0)), 120_000);
    store.flush().unwrap();
}

#[tokio::test]
async fn views_that_last_keep_a_bounded_share_of_the_buffers_alive() {
    let folder = tempfile::tempdir().unwrap();
    let (store, mut views) = (Store::open_within(folder.path(), 1 << 20).unwrap(), Vec::new());
    for round in 0..20 {
        store.apply_directly(numbered(round * 1000..(round + 1) * 1000), Bytes::new()).unwrap();
        views.push(store.long_read_view().await.unwrap());
        store.flush().unwrap();
    }
    let held: usize =
        views.iter().flat_map(|view| &view.layers.runs).map(|run| run.memory_bytes()).sum();
    assert!((1..2 * store.0.buffer_bytes).contains(&held), "{held}");
}

#[test]
fn a_copy_of_the_files_has_the_same_rows_and_any_harm_to_it_is_found() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [from, to] = folders.each_ref().map(|it| Store::open_within(it.path(), 1 << 20).unwrap());
    for round in 0..8 {
        from.apply_directly(numbered((0..5000).map(|it| it * 7 + round)), Bytes::new()).unwrap();
    }
    let pieces = from.files().unwrap().collect::<Result<Vec<_>>>().unwrap();
    for place in (0..pieces.len()).filter(|place| pieces[*place].name.ends_with(".sst")) {
        let (mut lacking, mut rotten) = (pieces.clone(), pieces.clone());
        lacking.remove(place);
        // As if on the sender's disk, where no checksum of the way can show it.
        let mut data = pieces[place].data.to_vec();
        data[20] ^= 1;
        rotten[place].checksum = xxhash_rust::xxh3::xxh3_64(&data);
        rotten[place].data = data.into();
        for harmed in [lacking, rotten, pieces[..place].to_vec()] {
            assert!(to.stage_files(harmed.into_iter()).is_err());
        }
    }
    to.install(to.stage_files(pieces.into_iter()).unwrap()).unwrap();
    assert_eq!(Image::verify(to.view()).unwrap(), from.head());
    assert_eq!(to.head().tallies.rows(Table::data(0)), 35_001);
}

#[test]
fn a_cached_view_gives_the_right_row_or_says_that_it_cannot() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let rows = numbered(0..1000);
    store.apply_directly(rows.clone(), Bytes::new()).unwrap();
    store.flush().unwrap();
    let (view, Change { key, value, .. }) = (store.view(), &rows[500]);
    assert!(matches!(view.cached().get(key), Err(Error::Uncached)));
    assert!(matches!(view.cached().scan(key, &[0xff]).next(), Some(Err(Error::Uncached))));
    assert_eq!([view.get(key).unwrap(), view.cached().get(key).unwrap()].each_ref(), [value; 2]);
}
