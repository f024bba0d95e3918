//! Nested blocks in files: the fragments of an EPAP's export, and those of our own.

use crate::harness::{Node, field};

fn healing() -> Node {
    let node = Node::started();
    node.set("self_healing", "on");
    node
}

/// Blocks are written `FIRST-LAST=RN`, with spaces between.
fn commands(blocks: &str) -> String {
    let command = |block: &str| {
        format!("ent_sub(bdn {})\n", block.replace('-', ", edn ").replace('=', ", rn "))
    };
    blocks.split_whitespace().map(command).collect()
}

/// As look-ups see them.
fn blocks(node: &Node) -> String {
    let reply = node.connect().ask("rtrv_sub(bdn 00000, edn fffff, type block)");
    let block = |text| ["bdn", "edn", "rn"].map(|label| field(text, label).unwrap());
    let blocks = reply.split("dnblock (").skip(1).map(block);
    Vec::from_iter(blocks.map(|[first, last, rn]| format!("{first}-{last}={rn}"))).join(" ")
}

fn delete(node: &Node, span: &str) -> String {
    node.connect().ask(&format!("dlt_sub(bdn {})", span.replace('-', ", edn ")))
}

fn copy_of(node: &Node, format: &str) -> Node {
    let (copy, path) = (healing(), node.path("export").display().to_string());
    node.cli(&["export", "--output", &path, "--format", format]).ok();
    copy.cli(&["import", &path]).ok();
    assert_eq!(copy.status()["checksum"], node.status()["checksum"]);
    copy
}

#[test]
fn fragments_from_an_epap_heal_as_they_did_there() {
    for (exported, deleted, left) in [
        ("50000-54fff=1 55000-55999=2 5599a-59999=1", "55000-55999", "50000-59999=1"),
        ("5599a-59999=1 55000-55999=2 50000-54fff=1", "55000-55999", "50000-59999=1"),
        ("50000-55000=1 55001-55998=2 55999-59999=1", "55001-55998", "50000-59999=1"),
        ("50000-50999=2 5099a-59999=1", "50000-50999", "50000-59999=1"),
        ("50000-58fff=1 59000-59999=2", "59000-59999", "50000-59999=1"),
        (
            "50000-50fff=1 51000-51999=2 5199a-51fff=1 52000-52999=3 5299a-59999=1",
            "52000-52999 51000-51999",
            "50000-59999=1",
        ),
        (
            "50000-54fff=1 55000-554ff=2 55500-55599=3 5559a-55999=2 5599a-59999=1",
            "55500-55599 55000-55999",
            "50000-59999=1",
        ),
        // These were never one block.
        ("50000-54999=1 55000-55999=2 56000-59999=1", "55000-55999", "50000-54999=1 56000-59999=1"),
        ("50000-55000=1 55001-55998=2", "55001-55998", "50000-55000=1"),
        ("50000-50fff=1 51000-51fff=2 52000-52fff=1", "51000-51fff", "50000-50fff=1 52000-52fff=1"),
    ] {
        let node = healing();
        node.import(&commands(exported));
        let node = copy_of(&node, "comma");
        for span in deleted.split(' ') {
            assert_eq!(field(&delete(&node, span), "rc"), Some("0"), "{span} of {exported}");
        }
        assert_eq!(blocks(&node), left, "of {exported}");
        let count = format!("counts (dnblock {})", left.split(' ').count());
        assert!(node.connect().ok("rtrv_entity(id 1, type RN)").contains(&count), "{exported}");
        copy_of(&node, "pdbi");
    }
}

#[test]
fn a_fragment_heals_with_the_blocks_that_were_nested_in_it_since() {
    let node = healing();
    node.import("# DN blocks\n50000,54fff,,,1\n55000,55999,,,2\n5599a,59999,,,1\n");
    commands("51000-51999=3 51100-51199=4 58000-58999=3")
        .lines()
        .for_each(|it| _ = node.connect().ok(it));
    delete(&node, "55000-55999");
    assert!(blocks(&node).contains(" 5199a-57fff=1 58000-58999=3 "), "{}", blocks(&node));
    let node = copy_of(&node, "pdbi");
    for span in ["51100-51199", "58000-58999", "51000-51999"] {
        delete(&node, span);
    }
    assert_eq!(blocks(&node), "50000-59999=1");
}

#[test]
fn nothing_is_joined_on_a_guess() {
    let node = healing();
    let entered = commands("10000-1ffff=1 20000-29999=2 30000-35000=1 35001-35998=2 35999-39999=1");
    entered.lines().for_each(|it| _ = node.connect().ok(it));
    node.import(&commands("50000-54fff=1 55000-55999=2 5599a-59999=3"));
    let node = copy_of(&node, "pdbi");
    delete(&node, "20000-29999");
    delete(&node, "35001-35998");
    assert!(
        delete(&node, "55000-55999").contains("rc 1014, data (reason \"the fragments on its two")
    );
    node.set("self_healing", "off");
    delete(&node, "55000-55999");
    assert_eq!(
        blocks(&node),
        "10000-1ffff=1 30000-35000=1 35999-39999=1 50000-54fff=1 5599a-59999=3"
    );
}

#[test]
fn delimited_text_shows_blocks_as_look_ups_see_them() {
    let node = healing();
    node.import(&commands("40000-49999=3 50000-59999=1 55000-55999=2"));
    let text = node.cli(&["export", "--format", "comma", "--columns", "2007"]).ok();
    let rows = "# DN blocks\n40000,49999,,,3\n50000,54fff,,,1\n55000,55999,,,2\n5599a,59999,,,1\n# IMEIs\n";
    assert!(text.contains(rows) && !text.contains("Nested"), "{text}");

    // A row that no longer says what the commands above it have made is not passed over.
    let edited = text.replace("5599a,59999,,,1", "5599a,59999,,,2");
    let copy = healing();
    copy.import(&edited);
    assert_eq!(blocks(&copy), "40000-49999=3 50000-54fff=1 55000-55999=2 5599a-59999=2");
}
