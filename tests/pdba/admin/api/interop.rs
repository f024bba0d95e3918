//! Other people's tools, given only the OpenAPI file.

use super::{call, token};
use crate::admin::{add_user, repository};
use crate::harness::{Node, python_tool, run};

#[test]
#[ignore = "needs Schemathesis: make test-interop"]
fn schemathesis_finds_nothing() {
    let node = Node::started();
    let header = format!("Authorization: {}", token(&node, "fuzz", &["--role", "admin"]));
    add_user(&node, "ops", "admin");
    let mut command = python_tool("schemathesis");
    command.args(["--config-file", &repository("tests/samples/http/schemathesis.toml")]);
    command.args(["run", &node.url("/v1/openapi.json"), "--header", &header]);
    let ran = run(command.env("PYTHONHASHSEED", "0").current_dir(node.path("")), b"");
    assert!(ran.success, "{}{}", ran.stdout, ran.stderr);
    assert!(node.status()["dblevel"].as_u64() > Some(0), "it has written nothing: {}", ran.stdout);
    node.cli(&["verify"]).ok();
}

#[test]
#[ignore = "needs openapi-python-client: make test-interop"]
fn a_generated_client_provisions() {
    let node = Node::started();
    let mut generate = python_tool("openapi-python-client");
    generate.args(["generate", "--meta", "none", "--url", &node.url("/v1/openapi.json")]);
    let made = run(generate.args(["--output-path", "pdba_client"]).current_dir(node.path("")), b"");
    // It sends no XML, and so makes that one call in JSON only.
    let warnings = ["WARNING", "Unsupported content type application/xml"];
    assert!(
        made.success && warnings.map(|it| made.stderr.matches(it).count()) == [1, 1],
        "{made:?}"
    );
    let mut python = python_tool("python");
    python
        .args([&repository("tests/samples/http/client.py"), &node.url("")])
        .env("PYTHONPATH", node.path(""));
    run(&mut python, token(&node, "portal", &["--role", "write"]).as_bytes()).ok();
    assert_eq!(call(&node, "GET records/dn/447700900123").is(200)["rn"], "7003");
}
