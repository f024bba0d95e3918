//! Files of PDBI commands.

use crate::harness::Node;

/// One of everything, as an export writes it.
const EVERYTHING: &str = "\
ent_entity(id 1, type SP, pctype intl, pc s-1-2-3, ri SSN, ssn 6, ccgt yes)
ent_entity(id 1, type RN, pctype none)
ent_entity(id d2, type RN, pctype natl, pc 7, gc ab, ri GT, ccgt no, ntt 1, nnai 2, nnp 3, da prefix, srfimsi 26201)
ent_sub(imsi 26201, sp 1)
ent_sub(imsi 26202, dn 49001, dn 49002, sp 1)
upd_sub(dn 49002, pt 3)
ent_sub(dn 49003)
ent_sub(dn 049003, pt 0, rn d2)
ent_sub(bdn 49000, edn 49999, pt 2, rn 1)
ent_eir(imei 10000000000001, svn 7, white no, gray no, black yes, imsi 26201, imsi 26209)
ent_eir(bimei 10000000000000, eimei 10000000000009, white yes, gray yes, black no)
";

#[test]
fn an_export_holds_the_commands_that_make_the_same_database() {
    let (node, copy) = (Node::started(), Node::started());
    node.import(EVERYTHING);
    assert_eq!(node.export(), EVERYTHING.lines().collect::<Vec<_>>());

    // Under a prefix, numbers are written in full, so the file suits a node with any prefix.
    node.set("dn_prefix", "49");
    let file = node.path("export.pdbi");
    node.cli(&["export", "--output", file.to_str().unwrap()]).ok();
    assert!(
        std::fs::read_to_string(&file)
            .unwrap()
            .starts_with("# pdba export: format pdbi; mode snapshot; dblevel 1\n")
    );
    copy.set("imsi_prefix", "7");
    assert_eq!(
        copy.cli(&["import", file.to_str().unwrap()]).ok(),
        "11 commands imported, 0 failed, dblevel 1\n"
    );
    assert_eq!(copy.status()["checksum"], node.status()["checksum"]);
}

#[test]
fn an_import_goes_on_past_bad_lines_and_names_them() {
    let node = Node::started();
    let long = "1".repeat(9000);
    let file = format!(
        "# ports\n\nent_sub(dn 10001, rn 1) # done\nent_sub(dn 1)\nrtrv_sub(dn 10001)\nent_sub(dn 10001)\n\
         ent_sub(dn {long})\n#{long}\n\x1b[31m\nent_sub(dn 10002); ENT_SUB(DN 10003, timeout 5)\nent_sub(dn 10004"
    );
    let ran = node.cli_with_input(&["import", "-"], file.as_bytes());
    assert!(!ran.success);
    assert_eq!(ran.stdout, "3 commands imported, 6 failed, dblevel 1\n");
    let expected = [
        "-: line 4: 1012 INVALID_VALUE (param dn): ent_sub(dn 1)",
        "-: line 5: 1028 BAD_IMPORT_CMD (",
        "-: line 6: 1014 CONFLICT_FOUND (dn 10001): ent_sub(dn 10001)",
        "-: line 7: 1004 PARSE_FAILED (reason \"Line too long\"): ent_sub(dn 111",
        "-: line 9: 1004 PARSE_FAILED (reason \"Unknown request verb\", location \"{??31m}\"): ?[31m",
        "-: line 11: 1004 PARSE_FAILED (reason \"Missing paren\"",
    ];
    assert_eq!(ran.stderr.lines().count(), expected.len());
    for (line, start) in ran.stderr.lines().zip(expected) {
        assert!(line.starts_with(start), "{line}");
    }
    assert_eq!(node.status()["counts"]["dn"], 3);
}

#[test]
fn a_file_saved_on_windows_reads_like_a_clean_one() {
    let node = Node::started();
    let text = format!("\u{feff}# Zürich\r\n{}", EVERYTHING.trim_end().replace('\n', " \t\r\n"));
    let file: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    node.cli_with_input(&["import", "-"], &file).ok();
    assert_eq!(node.export(), EVERYTHING.lines().collect::<Vec<_>>());
}

#[test]
fn an_import_commits_in_transactions_of_the_set_size() {
    let node = Node::started();
    node.set("txn_commands_max", "10");
    let file: String = (0..95).map(|dn| format!("ent_sub(dn 1{dn:04})\n")).collect();
    assert_eq!(
        node.cli_with_input(&["import", "-"], file.as_bytes()).ok(),
        "95 commands imported, 0 failed, dblevel 10\n"
    );
}

#[test]
fn what_cannot_be_imported_or_exported_gets_one_line() {
    let mut node = Node::started();
    node.cli(&["import", "missing.pdbi"]).fails_with(&["missing.pdbi", "No such file"]);
    node.cli_with_input(&["import", "-"], b"PK\x03\x04\x14\0").fails_with(&["spreadsheet"]);
    node.set("provisioning", "off");
    node.cli_with_input(&["import", "-"], EVERYTHING.as_bytes())
        .fails_with(&["provisioning is switched off"]);

    node.kill();
    std::fs::create_dir(node.path("exports")).unwrap();
    node.cli(&["export", "-o", node.path("exports/all").to_str().unwrap()])
        .fails_with(&["cannot reach", &node.ip.to_string()]);
    assert_eq!(std::fs::read_dir(node.path("exports")).unwrap().count(), 0);
}
