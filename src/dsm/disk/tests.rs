//! What a card reads back of what it has written.

use std::fs;

use prost::Message;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::models::Kind;
use crate::proto::v1::{Descent, DnRecord, Level, Row};

fn random_row(random: &mut StdRng) -> Row {
    // Around the edge between two upper halves, and dense enough to split chunks.
    let number = (12 << 60 | 7 << 32) - 60_000 + random.random_range(0..120_000u64);
    let kind = if random.random_ratio(1, 20) { Kind::DnBlock } else { Kind::Dn };
    let first = if kind == Kind::DnBlock { number } else { 0 };
    let imsi = if random.random_ratio(1, 10) { number } else { 0 };
    let record = DnRecord {
        imsi,
        first,
        rn: format!("d{}", random.random_range(0..500)).into(),
        ..Default::default()
    };
    let value = random.random_ratio(4, 5).then(|| record.encode_to_vec().into());
    Row { key: kind.table().key(&number.to_be_bytes()).into(), value }
}

fn next_level(copy: &mut Copy, changes: usize, random: &mut StdRng) -> Levels {
    let changes = Vec::from_iter((0..changes).map(|_| random_row(random)));
    copy.change(&changes).unwrap();
    copy.level += 1;
    Levels { levels: vec![Level { level: copy.level, changes, checksum: copy.checksum() }] }
}

fn served(copy: &Copy) -> Served {
    let descent =
        Some(Descent { database_id: 7, ancestors: (1..99).collect(), ..Default::default() });
    let rivals = (100..199).collect();
    Served { descent, rivals, level: copy.level, checksum: copy.checksum(), ..Default::default() }
}

#[test]
fn rows_that_change_while_they_are_written_come_back_as_of_the_last_level() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    let (files, mut copy) = (Files(folder.path().into()), Copy::new(0));
    next_level(&mut copy, 150_000, &mut random);
    let (start, mut place) = (served(&copy), Some(Place::START));
    let mut journal = files.start_journal(0, 2).unwrap();
    let pieces = std::iter::from_fn(|| {
        journal.append(&next_level(&mut copy, 20_000, &mut random)).unwrap();
        copy.next_piece(&mut place).map(Ok)
    });
    files.put_in_force(files.write_rows(&start, pieces).unwrap(), 0).unwrap();

    let read = files.read(0).unwrap().copy;
    assert!(copy.level > 6);
    assert_eq!(
        (read.level, read.rows(), read.checksum()),
        (copy.level, copy.rows(), copy.checksum())
    );
    for Row { key, .. } in (0..20_000).map(|_| random_row(&mut random)) {
        assert_eq!(store::Read::get(&read, &key).unwrap(), store::Read::get(&copy, &key).unwrap());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_becomes_of_a_file_the_copy_is_the_served_one_or_none() {
    let (data, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(2));
    let open = || Disk::open(data.path(), &Card::new("east".into(), 1, None)).unwrap();
    let (disk, mut copy) = (open(), Copy::new(0));
    next_level(&mut copy, 300, &mut random);
    disk.replace(served(&copy), copy).await;
    let mut copy = disk.card.copy.write().take().unwrap();
    for _ in 0..5 {
        disk.append(next_level(&mut copy, 10, &mut random)).await;
    }
    let folder = disk.files.0.clone();
    drop(disk);
    let all = Vec::from_iter(fs::read_dir(&folder).unwrap().map(|entry| {
        let path = entry.unwrap().path();
        (fs::read(&path).unwrap(), path)
    }));
    assert_eq!(all.len(), 3);

    for round in 0..90 {
        all.iter().for_each(|(content, path)| fs::write(path, content).unwrap());
        let (mut content, path) = all[round % 3].clone();
        let at = random.random_range(0..content.len());
        match round / 3 % 3 {
            0 => content[at] ^= 1 << random.random_range(0..8),
            1 => content.truncate(at),
            _ => content.clear(),
        }
        if content.is_empty() { fs::remove_file(&path) } else { fs::write(&path, content) }
            .unwrap();
        // Most of its sector is padding.
        let is_harmless = path.ends_with("served") && open().files.read_served().is_ok();
        let (served, read) = open().read().await;
        assert_eq!((served.level, served.checksum), (6, copy.checksum()), "{path:?}");
        let expected = is_harmless.then_some(copy.checksum());
        assert_eq!(read.map(|it| it.checksum()), expected, "{path:?} at {at}");
        assert_eq!(open().read().await.1.map(|it| it.checksum()), expected, "at the next start");
    }
}
