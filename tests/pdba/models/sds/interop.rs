//! Other people's programs as SDS's peers: Python's zeep, and MariaDB.

use std::process::Command;

use tempfile::TempDir;

use super::{churn, files, import, sample, set_up, splits, started};
use crate::harness::{Node, Peer, Ran, eventually, pdba, program, run, unique_ip};

/// Debian's packages are for its own Python.
fn zeep(args: &[&str]) -> Ran {
    run(Command::new("/usr/bin/python3").arg(sample("client.py")).args(args), b"")
}

#[test]
#[ignore = "needs zeep: make test-interop"]
fn a_client_built_from_the_wsdl_provisions_in_plain_and_over_mutual_tls() {
    let node = started();
    zeep(&[&format!("http://{}:5876/?wsdl", node.ip)]).ok();
    assert!(node.cli(&["records", "find", "447700900001"]).ok().contains("accountId 7"));

    let (mut node, folder) = (Node::new(&[]), TempDir::new().unwrap());
    let path = |name: &str| folder.path().join(name).display().to_string();
    run(
        pdba().args([
            "certs",
            &path("ours"),
            "--node",
            &format!("sds={}", node.ip),
            "--admin",
            "crm",
        ]),
        b"",
    )
    .ok();
    run(pdba().args(["certs", &path("theirs"), "--admin", "crm"]), b"").ok();
    std::fs::copy(path("ours/ca.pem"), path("theirs/admin-crm/ca.pem")).unwrap();
    node.flags = vec!["--soap-tls".into(), path("ours/node-sds")];
    node.start();
    set_up(&node);
    let url = format!("https://{}:5877/?wsdl", node.ip);
    assert!(!zeep(&[&url, &path("theirs/admin-crm")]).success);
    zeep(&[&url, &path("ours/admin-crm")]).ok();
    assert!(node.cli(&["history", "447700900001"]).ok().contains("admin crm"));
}

struct MariaDb {
    folder: TempDir,
    ip: String,
    flags: Vec<String>,
    server: Option<Peer>,
}

impl MariaDb {
    fn new() -> Self {
        let mut database = Self {
            folder: TempDir::new().unwrap(),
            ip: unique_ip().to_string(),
            flags: Vec::new(),
            server: None,
        };
        std::fs::create_dir(database.folder.path().join("sds")).unwrap();
        // InnoDB survives a kill only once it has been shut down in order.
        run(database.command().arg("--bootstrap"), b"").ok();
        database.start();
        database
    }

    fn command(&self) -> Command {
        let folder = self.folder.path().display();
        let flags = format!(
            "--no-defaults --user=root --skip-grant-tables --datadir={folder} --socket={folder}/socket --bind-address={}",
            self.ip
        );
        let mut command = program("mariadbd");
        command.args(flags.split(' ')).args(&self.flags);
        command
    }

    fn start(&mut self) {
        self.server = Some(Peer::start(&mut self.command()));
        eventually("MariaDB answers", || self.try_query("SELECT 1").success.then_some(()));
    }

    fn try_query(&self, sql: &str) -> Ran {
        run(
            program("mariadb").args([
                "--no-defaults",
                "--default-character-set=utf8mb4",
                "--skip-ssl",
                "-NBr",
                "-h",
                &self.ip,
                "sds",
                "-e",
                sql,
            ]),
            b"",
        )
    }

    fn query_server(&self, node: &Node) -> Command {
        self.query_server_with(node, "")
    }

    fn query_server_with(&self, node: &Node, options: &str) -> Command {
        let mut command = pdba();
        command
            .args(["query-server", "--host", &node.ip.to_string()])
            .env("PDBA_MYSQL", format!("mysql://root@{}/sds?{options}", self.ip));
        command
    }

    /// Waits for the node's level, and compares what the tables then join to with its export.
    #[track_caller]
    fn follows(&self, node: &Node) {
        let level = format!("{}\n", node.status()["dblevel"]);
        eventually("MariaDB has the level", || {
            (self.try_query("SELECT level FROM Level").stdout == level).then_some(())
        });
        let rows = |kind: &str, shown: fn(&[&str]) -> String| {
            let export = node.cli(&["export", "--format", &format!("sds-{kind}")]).ok();
            let mut rows = Vec::from_iter(
                export
                    .lines()
                    .filter(|line| line.starts_with("U,"))
                    .map(|line| shown(&Vec::from_iter(line.split(','))) + "\n"),
            );
            rows.sort();
            rows.concat()
        };
        let routes = "SELECT imsi, IFNULL(name, '') FROM Imsi LEFT JOIN Destination ON id = destIdLteHss ORDER BY imsi";
        assert_eq!(
            self.try_query(routes).ok(),
            rows("imsi", |row| format!("{}\t{}", row[1], row[3].replace("none", "")))
        );
        let subscribers = "SELECT CONCAT(IFNULL(a.accountId, ''), ' ', IFNULL((SELECT MIN(msisdn) FROM MsisdnToSubscriber m WHERE m.subId = s.subId), '')) \
                           AS line FROM Subscriber s LEFT JOIN AccountToSubscriber a USING (subId) ORDER BY line COLLATE utf8mb4_nopad_bin";
        assert_eq!(
            self.try_query(subscribers).ok(),
            rows("subscriber", |row| format!("{} {}", row[1], row[8]))
        );
        let counted =
            self.try_query("SELECT SUM(domainToLocalRefCount) FROM DomainIdentifier").ok();
        assert_eq!(counted.trim(), rows("externalidentifier", |_| String::new()).len().to_string());
    }
}

#[test]
#[ignore = "needs MariaDB: make test-interop"]
fn the_query_server_loads_follows_resumes_and_loads_again() {
    let (mut node, mut database) = (started(), MariaDb::new());
    files::fill(&node);
    import(
        &node,
        "imsi",
        &String::from_iter((0..20_000).map(|imsi| format!("U,00102{imsi:05},,LTE_1\n"))),
    )
    .ok();
    import(&node, "destination", "U,\"x'); DROP TABLE Imsi; -- \\é\",aaa\nU,lte_1,ltehss").ok();
    node.import("ent_sub(dn 12345)");
    let server = Peer::start(&mut database.query_server(&node));
    database.follows(&node);
    run(&mut database.query_server(&node), b"").fails_with(&["another query server"]);
    assert_eq!(
        database.try_query("SELECT name, type, fqdn FROM Destination WHERE name LIKE 'x%'").ok(),
        "x'); DROP TABLE Imsi; -- \\é\taaa\tNULL\n"
    );
    let wildcards = "SELECT wildcardUser, host, name FROM WildcardNaiUser JOIN NaiHost h ON h.id = hostId JOIN Destination d ON d.id = destIdAaa";
    assert_eq!(database.try_query(wildcards).ok(), "u\texample.org\tAAA_4\n");
    churn(&node, 1, 500);
    database.follows(&node);

    database.server = None;
    churn(&node, 2, 500);
    database.start();
    database.follows(&node);
    drop(server);
    churn(&node, 3, 500);
    let server = Peer::start(&mut database.query_server(&node));
    database.follows(&node);
    assert!(!server.output().contains("loading"));

    drop(server);
    node.set("rtdb_levels_kept", "1");
    churn(&node, 4, 500);
    // A running node still has its latest levels at hand.
    node.kill();
    node.start();
    let server = Peer::start(&mut database.query_server(&node));
    database.follows(&node);
    assert!(server.output().contains("loading"));
}

#[test]
#[ignore = "needs MariaDB: make test-interop"]
fn the_query_server_makes_room_for_the_twins_of_a_split() {
    let (node, database) = (splits::ready(), MariaDb::new());
    let numbers = String::from_iter((0..6).map(|line| format!("999919555000{line},")));
    import(&node, "subscriber", &format!("U,,,,,,,,{numbers},,,,,,,,,,IMS_1")).ok();
    let has = |count: &str| {
        let counted = || database.try_query("SELECT numMsisdn FROM Subscriber").stdout;
        eventually("MariaDB has the numbers", || (counted().trim() == count).then_some(()));
    };
    let server = Peer::start(&mut database.query_server(&node));
    has("6");
    drop(server);
    database.try_query("ALTER TABLE Subscriber MODIFY msisdnList VARCHAR(95) NOT NULL").ok();
    let _server = Peer::start(&mut database.query_server(&node));
    import(&node, "npasplit", "I,999,919,984,555,now,2999-01-01").ok();
    has("12");
}

#[test]
#[ignore = "needs MariaDB: make test-interop"]
fn the_query_server_reaches_the_server_that_is_named_and_as_securely_as_it_is_told() {
    let (node, mut database) = (started(), MariaDb::new());
    let path = |name: &str| node.path(name).display().to_string();
    let named = format!("named={}", database.ip);
    run(pdba().args(["certs", &path("ours"), "--node", &named, "--node", "other"]), b"").ok();
    run(pdba().args(["certs", &path("theirs"), "--node", "other"]), b"").ok();
    let [ours, theirs] = ["ours", "theirs"].map(|it| format!("ssl-ca={}/ca.pem", path(it)));
    let fails = |database: &MariaDb, options: &str, why| {
        run(&mut database.query_server_with(&node, options), b"").fails_with(&[why]);
    };
    let connects = |database: &MariaDb, command: &mut Command, with_tls: bool| {
        let handshakes = || database.try_query("SHOW GLOBAL STATUS LIKE 'Ssl_accepts'").ok();
        let is_held = || database.try_query("SELECT IS_FREE_LOCK('pdba sds')").ok() == "0\n";
        eventually("the last has gone", || (!is_held()).then_some(()));
        let (before, server) = (handshakes(), Peer::start(command));
        eventually("it follows", || server.output().contains("following").then_some(()));
        assert!(is_held());
        assert_eq!(handshakes() != before, with_tls);
    };
    // On this host, the path that the server gives for its socket leads to another server.
    let (other, socket) = (MariaDb::new(), database.folder.path().join("socket"));
    std::fs::remove_file(&socket).unwrap();
    std::os::unix::fs::symlink(other.folder.path().join("socket"), &socket).unwrap();
    connects(&database, &mut database.query_server(&node), false);
    assert_eq!(other.try_query("SHOW TABLES").ok(), "");
    std::fs::remove_file(socket).unwrap();
    fails(&database, "ssl-mode=REQUIRED", "SSL");

    let serve_as = |database: &mut MariaDb, holder: &str| {
        let file = |name| format!("--ssl-{name}={}/node-{holder}/{name}.pem", path("ours"));
        (database.server, database.flags) = (None, ["cert", "key"].map(file).into());
        database.start();
    };
    serve_as(&mut database, "named");
    fails(&database, &theirs, "UnknownIssuer");
    fails(&database, "ssl-ca=/nowhere.pem", "cannot read /nowhere.pem");
    connects(&database, &mut database.query_server_with(&node, &ours), true);
    let mut by_system = database.query_server_with(&node, "ssl-mode=VERIFY_IDENTITY");
    run(&mut by_system, b"").fails_with(&["UnknownIssuer"]);
    connects(&database, by_system.env("SSL_CERT_FILE", path("ours/ca.pem")), true);

    serve_as(&mut database, "other");
    fails(&database, &ours, "not valid for name");
    fails(&database, &format!("ssl-mode=VERIFY_CA&{theirs}"), "UnknownIssuer");
    for options in [&format!("ssl-mode=VERIFY_CA&{ours}"), "ssl-mode=REQUIRED"] {
        connects(&database, &mut database.query_server_with(&node, options), true);
    }
}
