use bytes::Bytes;
use openraft::storage::RaftStateMachine;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{EntryPayload, StorageError};
use prost::Message;
use tempfile::TempDir;

use super::codec::{self, Entry, LogId};
use super::{Health, Log, Machine, Types};
use crate::engine::store::{Folder, Read, Store, Table, Tallies};
use crate::proto::internal as pb;

struct Builder;

impl StoreBuilder<Types, Log, Machine, [TempDir; 2]> for Builder {
    async fn build(&self) -> Result<([TempDir; 2], Log, Machine), StorageError<Types>> {
        let folders = [(); 2].map(|()| TempDir::new().unwrap());
        let folder = Folder::open(folders[0].path()).unwrap();
        let (log, _) = Log::open(&folder, 0, Default::default()).unwrap();
        let store = Store::open(folders[1].path()).unwrap();
        let machine = Machine::new(store, Default::default(), Default::default());
        Ok((folders, log, machine))
    }
}

#[tokio::test]
async fn passes_the_openraft_storage_suite() {
    Suite::test_all(Builder).await.unwrap();
}

fn key() -> Bytes {
    Table::data(0).key(b"key").into()
}

/// An entry of term 1 that sets the only row to `value`.
fn entry(index: u64, term: u64, predecessor: u64, value: &'static str) -> Entry {
    let mut tallies = Tallies::default();
    tallies.change(&key(), None, Some(value.as_bytes()));
    let changes = vec![pb::Change { is_new: false, key: key(), value: Some(value.into()) }];
    let txn = pb::Txn { changes, checksum: tallies.checksum(), ..Default::default() };
    let batch = pb::Batch { term, predecessor, txns: vec![txn] };
    let payload = EntryPayload::Normal(Bytes::from(batch.encode_to_vec()).into());
    Entry { log_id: LogId::new(1u64.into(), index), payload }
}

async fn apply(store: &Store, entries: Vec<Entry>) -> Health {
    let stored = entries.iter().map(|entry| codec::decode_entry(codec::encode_entry(entry)));
    let stream = futures::stream::iter(stored.map(|entry| Ok((entry?, None))));
    let health = tokio::sync::watch::Sender::new(Health::default());
    Machine::new(store.clone(), health.clone(), Default::default()).apply(stream).await.unwrap();
    health.borrow().clone()
}

#[tokio::test]
async fn a_batch_computed_on_another_state_is_skipped() {
    let folder = TempDir::new().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let entries = vec![
        entry(1, 1, 0, "first"),
        entry(2, 1, 2, "its predecessor was refused"),
        entry(3, 0, 1, "from an earlier term"),
    ];
    assert_eq!(apply(&store, entries).await.mismatch, 0);
    assert_eq!(store.head().level, 1);
    assert_eq!(store.view().get(&key()).unwrap().unwrap(), "first");
}

#[tokio::test]
async fn a_transaction_that_leads_to_another_checksum_is_noticed() {
    let folder = TempDir::new().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let mut wrong = entry(1, 1, 0, "first");
    let EntryPayload::Normal(proposal) = &mut wrong.payload else { unreachable!() };
    let mut batch = pb::Batch::decode(&*proposal.batch).unwrap();
    batch.txns[0].checksum += 1;
    proposal.batch = batch.encode_to_vec().into();
    assert_eq!(apply(&store, vec![wrong]).await.mismatch, 1);
}

#[test]
fn an_entry_of_a_later_feature_level_is_refused_and_is_no_damage() {
    let mut later = entry(1, 1, 0, "first");
    let EntryPayload::Normal(proposal) = &mut later.payload else { unreachable!() };
    proposal.feature_level = crate::engine::store::FORMAT + 1;
    let error = codec::decode_entry(codec::encode_entry(&later)).unwrap_err();
    assert!(error.to_string().ends_with("upgrade pdba"));
    assert!(!crate::engine::store::tells_of_damage(&error.into()));
}
