//! The connection to MySQL. Users' text reaches it only as the parameters of prepared statements.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Value as Sql};

use super::schema::{self, TABLES, Table};
use super::target::Target;
use crate::engine::store::blocking;
use crate::models::sds::records::Value;
use crate::models::sds::records::key::{Key, Kind};
use crate::proto::v1::Row;

const LEVEL: (&str, &str) =
    ("Level", "databaseId BIGINT UNSIGNED PRIMARY KEY, level BIGINT UNSIGNED NOT NULL");
const LOADING: &str = "_loading";
const OLD: &str = "_old";
/// A statement has one of these numbers of rows, so that few different ones are prepared.
const BATCH_ROWS: [usize; 3] = [256, 16, 1];
const CONNECT_WAIT: Duration = Duration::from_secs(10);
/// For a query server that was here just before to be known to have gone.
const LOCK_WAIT_S: u32 = 3;
/// After this long the server ends a session that has vanished, and so frees its lock.
const SILENCE_S: u32 = 120;
const SLOW: Duration = Duration::from_secs(30);
/// Swapping the tables waits for every query that is reading them.
const WORK_WAIT: Duration = Duration::from_secs(3600);

type Record = (Key, Option<Value>);

pub(super) struct Database(Conn);

fn all_tables() -> impl Iterator<Item = (&'static str, &'static str)> {
    TABLES.iter().map(|table| (table.name, table.columns)).chain([LEVEL])
}

/// Those of SDS.
fn records(rows: impl IntoIterator<Item = (Bytes, Option<Bytes>)>) -> Result<Vec<Record>> {
    let decode = |(key, value): (Bytes, Option<Bytes>)| {
        let key = Key::decode(&key)?;
        let value = value.map(|value| Value::decode(key.kind(), value)).transpose()?;
        Ok((key, value))
    };
    rows.into_iter().filter(|(key, _)| Kind::of(key).is_some()).map(decode).collect()
}

/// mysql_async itself waits for ever, and in silence.
pub(super) async fn patiently<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut work = std::pin::pin!(work);
    if let Ok(done) = tokio::time::timeout(SLOW, &mut work).await {
        return done;
    }
    tracing::warn!(
        "the database has not answered for {} s; a reader may hold a lock",
        SLOW.as_secs()
    );
    let done = tokio::time::timeout(WORK_WAIT, work).await;
    done.ok().context("the database does not answer")?
}

impl Database {
    pub async fn open(target: &Target) -> Result<Self> {
        let open = async {
            let target = target.clone();
            let options = blocking(move || target.options()).await?;
            let connection = tokio::time::timeout(CONNECT_WAIT, Conn::new(options)).await;
            let mut database = Self(connection.ok().context("no answer")??);
            database
                .0
                .query_drop(
                    format!("SET NAMES utf8mb4, SESSION sql_mode = 'STRICT_ALL_TABLES', autocommit = 1, wait_timeout = {SILENCE_S}"),
                )
                .await?;
            let lock =
                format!("SELECT GET_LOCK(CONCAT('pdba ', LEFT(DATABASE(), 59)), {LOCK_WAIT_S})");
            ensure!(
                database.0.query_first(lock).await? == Some(Some(1)),
                "another query server is writing to it"
            );
            database.create("").await?;
            let [is_narrow, widen] = schema::WIDENING;
            if database.0.query_first::<u8, _>(is_narrow).await?.is_some() {
                database.0.query_drop(widen).await?;
            }
            database.0.query_drop(schema::VIEW).await?;
            Ok(database)
        };
        // Its errors repeat their sources.
        patiently(open).await.map_err(|error| {
            anyhow::anyhow!(
                "cannot use the database at {}: {}",
                target.address(),
                error.root_cause()
            )
        })
    }

    pub async fn close(self) {
        _ = tokio::time::timeout(CONNECT_WAIT, self.0.disconnect()).await;
    }

    /// Keeps the server from closing an idle connection.
    pub async fn ping(&mut self) -> Result<()> {
        Ok(self.0.ping().await?)
    }

    async fn create(&mut self, suffix: &str) -> Result<()> {
        for (name, columns) in all_tables() {
            let options = "ENGINE InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_bin";
            self.0
                .query_drop(format!(
                    "CREATE TABLE IF NOT EXISTS {name}{suffix} ({columns}) {options}"
                ))
                .await?;
        }
        Ok(())
    }

    async fn drop_all(&mut self, suffix: &str) -> Result<()> {
        let names = Vec::from_iter(all_tables().map(|(name, _)| format!("{name}{suffix}")));
        Ok(self.0.query_drop(format!("DROP TABLE IF EXISTS {}", names.join(", "))).await?)
    }

    /// The database's id and level, or zeros before the first load.
    pub async fn position(&mut self) -> Result<(u64, u64)> {
        Ok(self.0.query_first("SELECT databaseId, level FROM Level").await?.unwrap_or_default())
    }

    pub async fn start_load(&mut self) -> Result<()> {
        self.drop_all(LOADING).await?;
        self.create(LOADING).await
    }

    pub async fn load(&mut self, rows: Vec<Row>) -> Result<()> {
        let records = records(rows.into_iter().map(|row| (row.key, row.value)))?;
        if records.is_empty() {
            return Ok(());
        }
        self.0.query_drop("BEGIN").await?;
        self.insert(&records, LOADING).await?;
        Ok(self.0.query_drop("COMMIT").await?)
    }

    pub async fn finish_load(&mut self, database_id: u64, level: u64) -> Result<()> {
        self.0
            .exec_drop(format!("INSERT INTO Level{LOADING} VALUES (?, ?)"), (database_id, level))
            .await?;
        self.drop_all(OLD).await?;
        let swaps = Vec::from_iter(
            all_tables()
                .map(|(name, _)| format!("{name} TO {name}{OLD}, {name}{LOADING} TO {name}")),
        );
        self.0.query_drop(format!("RENAME TABLE {}", swaps.join(", "))).await?;
        self.drop_all(OLD).await
    }

    /// A failure leaves the transaction open, to be rolled back with the connection.
    pub async fn apply(
        &mut self,
        changes: impl IntoIterator<Item = (Bytes, Option<Bytes>)>,
        from: u64,
        to: u64,
    ) -> Result<()> {
        let records = records(changes)?;
        self.0.query_drop("BEGIN").await?;
        self.0.exec_drop("UPDATE Level SET level = ? WHERE level = ?", (to, from)).await?;
        ensure!(self.0.affected_rows() == 1, "something else has changed the table Level");
        for table @ Table { name, owner, .. } in TABLES {
            let owners = records
                .iter()
                .filter(|(key, _)| key.kind() == table.kind)
                .map(|(key, _)| schema::owner(key));
            let one = format!("({} = ?)", owner.replace(", ", " = ? AND "));
            self.in_batches(owners.collect(), |count| {
                format!("DELETE FROM {name} WHERE {}", vec![&*one; count].join(" OR "))
            })
            .await?;
        }
        self.insert(&records, "").await?;
        Ok(self.0.query_drop("COMMIT").await?)
    }

    async fn insert(&mut self, records: &[Record], suffix: &str) -> Result<()> {
        for table in TABLES {
            let own = records.iter().filter(|(key, _)| key.kind() == table.kind);
            let rows =
                Vec::from_iter(own.flat_map(|(key, value)| {
                    value.iter().flat_map(|value| table.rows(key, value))
                }));
            let one = format!("({})", vec!["?"; rows.first().map_or(0, Vec::len)].join(", "));
            self.in_batches(rows, |count| {
                format!(
                    "INSERT INTO {}{suffix} VALUES {}",
                    table.name,
                    vec![&*one; count].join(", ")
                )
            })
            .await?;
        }
        Ok(())
    }

    async fn in_batches(
        &mut self,
        rows: Vec<Vec<Sql>>,
        statement: impl Fn(usize) -> String,
    ) -> Result<()> {
        let mut rest = &rows[..];
        while let Some(count) = BATCH_ROWS.into_iter().find(|count| *count <= rest.len()) {
            self.0.exec_drop(statement(count), rest[..count].concat()).await?;
            rest = &rest[count..];
        }
        Ok(())
    }
}
