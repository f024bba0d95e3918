//! Watches and schedules against OpenSSH. `make test-interop` installs it and runs these.

use std::fs;
use std::net::TcpStream;
use std::process::{Child, Command};

use super::routines::{let_it_look, log_of, names_in};
use super::{job_where, json, ports};
use crate::harness::{Node, eventually, run};

/// Of the password `sesame`.
const HASH: &str = "$6$pdbatests$Hplfek.dGbhoSZKdkuz2H1axgUFvgiwqVS9j8vAcNs1XAjaHGZAN9qqxzsiYkIaOaNv48amQEqNJXeQOHf1Wt1";

/// It runs as the one user that it knows, in namespaces of its own.
struct Server(Child);

impl Server {
    fn start(node: &Node) -> Self {
        for (name, kind) in [
            ("host-a", "ed25519"),
            ("host-b", "ecdsa"),
            ("host-c", "rsa"),
            ("user-a", "ed25519"),
            ("user-b", "rsa"),
        ] {
            let mut make = Command::new("ssh-keygen");
            run(make.args(["-q", "-N", "", "-t", kind, "-f"]).arg(node.path(name)), b"").ok();
        }
        let home = node.path("").display().to_string();
        let config = format!(
            "HostKey {home}host-a\nHostKey {home}host-b\nHostKey {home}host-c\n\
             AuthorizedKeysFile {home}user-a.pub {home}user-b.pub\nStrictModes no\nPidFile none\n\
             LogLevel ERROR\n",
        );
        fs::write(node.path("common"), config).unwrap();
        fs::create_dir(node.path("pam")).unwrap();
        let pam = "auth required pam_unix.so nodelay\naccount required pam_permit.so\nsession required pam_permit.so\n";
        fs::write(node.path("pam/sshd"), pam).unwrap();
        fs::write(node.path("passwd"), format!("ops:x:1234:1234::{home}:/bin/sh\n")).unwrap();
        fs::write(node.path("shadow"), format!("ops:{HASH}:20000::::::\n")).unwrap();
        fs::write(node.path("password"), "sesame\r\n").unwrap();
        Self::restart(node)
    }

    fn restart(node: &Node) -> Self {
        Self::with(node, "", "")
    }

    /// `rights` are flags of the SFTP server.
    fn with(node: &Node, settings: &str, rights: &str) -> Self {
        let common = fs::read_to_string(node.path("common")).unwrap();
        let own = format!("ListenAddress {}:2222\nSubsystem sftp internal-sftp {rights}", node.ip);
        fs::write(node.path("sshd_config"), [settings, &own, &common].join("\n")).unwrap();
        let script = "mount --bind pam /etc/pam.d && \
                      mount --bind passwd /etc/passwd && mount --bind shadow /etc/shadow && \
                      exec unshare --map-user=1234 --map-group=1234 /usr/sbin/sshd -D -e -f \"$PWD/sshd_config\"";
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script]).current_dir(node.path(""));
        let server = Self(command.spawn().unwrap());
        eventually("sshd listens", || TcpStream::connect((node.ip, 2222)).ok());
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn fingerprint(node: &Node, key: &str) -> String {
    let said = run(Command::new("ssh-keygen").arg("-lf").arg(node.path(key)), b"").ok();
    said.split(' ').nth(1).unwrap().into()
}

/// Adds a routine named after its folder.
fn add(
    node: &Node,
    kind: &[&str],
    folder: &str,
    host_key: &str,
    secret: &str,
) -> crate::harness::Ran {
    fs::create_dir_all(node.path(folder)).unwrap();
    let place = format!("sftp://ops@{}:2222/~/{folder}", node.ip);
    let flag = if secret.starts_with("pass") { "--password-file" } else { "--identity-file" };
    let secret = node.path(secret).display().to_string();
    node.cli(
        &[&[kind[0], "add", folder, &place, "--host-key", host_key, flag, &secret], &kind[1..]]
            .concat(),
    )
}

#[test]
#[ignore = "needs sshd: make test-interop"]
fn interop_files_come_from_and_go_to_an_sftp_server() {
    let (node, copy) = (Node::started(), Node::started());
    let server = Server::start(&node);
    add(&node, &["watch", "--interval", "1"], "in", &fingerprint(&node, "host-a"), "user-a").ok();
    let inbox = node.path("in");
    fs::write(inbox.join("ports.filepart"), ports(50_000) + "dlt_sub(dn 10001)").unwrap();
    let_it_look(&inbox);
    assert_eq!(node.status()["dblevel"], 0);
    fs::rename(inbox.join("ports.filepart"), inbox.join("ports")).unwrap();
    assert!(log_of(&inbox, "ports").ends_with("Successful: 50000 Failures: 1 Total: 50001\n"));

    drop(server);
    eventually("the loss is reported", || json(&node, "watch")[0]["problem"].as_str().map(drop));
    fs::write(inbox.join("ports"), "dn,rn\n10001,1\n").unwrap();
    let _server = Server::restart(&node);
    eventually("the log is replaced", || {
        log_of(&inbox, "ports").contains("Successful: 1 ").then_some(())
    });

    for (job, folder, host_key, secret) in
        [(4, "out", "host-b", "password"), (5, "more", "host-c", "user-b")]
    {
        add(&node, &["schedule", "--at", "now"], folder, &fingerprint(&node, host_key), secret)
            .ok();
        job_where(&node, job, |job| job["state"] == "done");
    }
    let [name] = &names_in(&node.path("out"))[..] else { panic!("not one file") };
    copy.cli(&["import", node.path("out").join(name).to_str().unwrap()]).ok();
    assert_eq!(copy.status()["checksum"], node.status()["checksum"]);
}

#[test]
#[ignore = "needs sshd: make test-interop"]
fn interop_an_sftp_server_is_used_only_with_its_own_host_key_and_a_good_login() {
    let node = Node::started();
    let _server = Server::start(&node);
    let [a, b, c, other] =
        ["host-a", "host-b", "host-c", "user-a"].map(|key| fingerprint(&node, key));
    add(&node, &["watch"], "in", "", "user-a").fails_with(&["give its host key", &a, &b, &c]);
    add(&node, &["watch"], "in", &other, "user-a").fails_with(&["its host key is not"]);
    add(&node, &["watch"], "in", &a, "host-a").fails_with(&["does not let ops in"]);
    add(&node, &["watch"], "in", &a, "passwd").fails_with(&["does not let ops in"]);
    add(&node, &["watch"], "in", &a, "user-a.pub").fails_with(&["is not a private key"]);
    assert_eq!(json(&node, "watch").len(), 0);
}

/// Has a schedule export to a folder of its own, which must then hold that file and nothing else.
#[track_caller]
fn exports(node: &Node, job: u64, host_key: &str, secret: &str, more: &[&str]) {
    let (folder, kind) = (format!("out{job}"), [&["schedule", "--at", "now"], more].concat());
    add(node, &kind, &folder, &fingerprint(node, host_key), secret).ok();
    job_where(node, job, |job| job["state"] == "done");
    let files = Vec::from_iter(fs::read_dir(node.path(&folder)).unwrap().flatten());
    let [file] = &files[..] else { panic!("not one file: {files:?}") };
    assert!(fs::read_to_string(file.path()).unwrap().contains("10000"));
}

#[test]
#[ignore = "needs sshd: make test-interop"]
fn interop_an_sftp_server_may_insist_on_its_algorithms_and_its_way_to_log_in() {
    let node = Node::started();
    node.connect().ok("ent_sub(dn 10000)");
    drop(Server::start(&node));
    let prompts = "UsePAM yes\nPasswordAuthentication no\nKbdInteractiveAuthentication yes";
    let cases = [
        ("KexAlgorithms ecdh-sha2-nistp256\nCiphers aes128-gcm@openssh.com", "host-b", "user-a"),
        ("KexAlgorithms ecdh-sha2-nistp384\nHostKeyAlgorithms rsa-sha2-256", "host-c", "user-b"),
        (
            "KexAlgorithms ecdh-sha2-nistp521\nCiphers aes128-ctr\nMACs hmac-sha1",
            "host-a",
            "user-a",
        ),
        ("KexAlgorithms diffie-hellman-group-exchange-sha256", "host-a", "user-a"),
        (prompts, "host-a", "password"),
    ];
    for (job, (settings, host_key, secret)) in (1..).zip(cases) {
        let _server = Server::with(&node, settings, "");
        exports(&node, job, host_key, secret, &[]);
    }

    let _server = Server::with(
        &node,
        &format!("{prompts}\nAuthenticationMethods publickey,keyboard-interactive"),
        "",
    );
    let key = fingerprint(&node, "host-a");
    add(&node, &["watch"], "in", &key, "user-a").fails_with(&["it asks for keyboard-interactive"]);
    let with = |file| format!("--password-file={}", node.path(file).display());
    add(&node, &["watch", &with("passwd")], "in", &key, "user-a")
        .fails_with(&["does not let ops in"]);
    let misplaced = add(&node, &["watch", &with("sesame")], "in", &key, "user-a");
    assert!(!misplaced.stderr.contains("sesame"));
    misplaced.fails_with(&["cannot read the password file"]);
    exports(&node, 6, "host-a", "user-a", &[&with("password")]);
}

#[test]
#[ignore = "needs sshd: make test-interop"]
fn interop_an_sftp_server_that_only_takes_uploads_gets_its_file_and_no_litter() {
    let node = Node::started();
    node.connect().ok("ent_sub(dn 10000)");
    drop(Server::start(&node));
    let all = [
        "-P remove",
        "-P rename,posix-rename",
        "-P opendir,stat,lstat,fsync",
        "-p open,write,close",
    ];
    for (job, rights) in (1..).zip(all) {
        let _server = Server::with(&node, "", rights);
        exports(&node, job, "host-a", "user-a", &[]);
    }
    let key = fingerprint(&node, "host-a");
    for (rights, kind, why) in [
        ("-R", &["schedule", "--at", "now"][..], "cannot write to"),
        ("-P opendir", &["watch"], "cannot list"),
    ] {
        let _server = Server::with(&node, "", rights);
        add(&node, kind, "in", &key, "user-a").fails_with(&[why]);
    }

    let _server = Server::with(&node, "", "-P remove,lstat");
    let inbox = node.path("in");
    fs::write(inbox.join("ports.log"), "of an earlier file").unwrap();
    add(&node, &["watch", "--interval", "1"], "in", &key, "user-a").ok();
    fs::write(inbox.join("ports"), "ent_sub(dn 10001)\n").unwrap();
    eventually("the log is replaced", || {
        log_of(&inbox, "ports").contains("Successful: 1 ").then_some(())
    });
}
