//! Random commands against a node and against a naive model of it.
//!
//! The model keeps no counts, links or indexes: it works them out afresh for every answer. Agreeing
//! with it therefore shows that the node's own stay consistent.

pub mod commands;
mod database;
mod later_fields;
mod round_trip;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::harness::Node;
use commands::{Command, transactions};
use database::Database;

fn check(txns: &[(Vec<Command>, bool)]) {
    let node = Node::started();
    let mut model = Database::default();
    let mut level = 0;
    // Each request with its reply. They are all sent at once, so most meet changes still in flight.
    let mut script = vec![(
        "connect(txnmode single, rspsize 32)".to_owned(),
        "rsp (rc 0, data (connectId 1, side active))".to_owned(),
    )];
    let mut committed = || {
        level += 1;
        format!("rsp (rc 0, data (dblevel {level}))")
    };
    for (commands, abort) in txns {
        if let [command] = &commands[..] {
            let reply = model.run(command).unwrap_or_else(&mut committed);
            script.push((command.to_string(), reply));
            continue;
        }
        script.push(("begin_txn(type write)".into(), "rsp (rc 0)".into()));
        let (mut draft, mut wrote) = (model.clone(), false);
        for command in commands {
            let reply = draft.run(command);
            wrote |= reply.is_none();
            script.push((command.to_string(), reply.unwrap_or("rsp (rc 0)".into())));
        }
        if *abort {
            script.push(("abort_txn()".into(), "rsp (rc 0)".into()));
        } else {
            script.push((
                "end_txn()".into(),
                if wrote { committed() } else { "rsp (rc 1017)".into() },
            ));
            model = draft;
        }
    }
    script.extend(
        Command::list_everything()
            .map(|command| (command.to_string(), model.run(&command).unwrap())),
    );

    let mut pdbi = node.socket();
    pdbi.send(&script.iter().map(|(request, _)| &**request).collect::<Vec<_>>().join("\0"));
    for (number, (request, reply)) in script.iter().enumerate() {
        assert_eq!(&pdbi.receive().unwrap(), reply, "request {number}: {request}");
    }
    assert_eq!(node.status()["counts"], model.counts());

    let copy = Node::started();
    copy.import(&node.cli(&["export"]).ok());
    assert_eq!(copy.status()["checksum"], node.status()["checksum"]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24,
        max_shrink_iters: 300,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_node_answers_as_the_model_does(txns in transactions(400)) {
        check(&txns);
    }
}
