//! The manual: its tutorial and examples work as written, and its links lead somewhere.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use tempfile::TempDir;

use crate::harness::{Node, eventually, pdba_at, this_build, unique_ip};

const TUTORIAL_ADDRESSES: [&str; 4] = ["127.0.0.11", "127.0.0.12", "127.0.0.13", "127.0.0.14"];
/// In the output that the tutorial shows, this stands for any text.
const WILDCARD: char = '…';

fn repository() -> PathBuf {
    fs::canonicalize(env!("CARGO_MANIFEST_DIR")).unwrap()
}

/// A Markdown file, parted into what is inside code fences and what is not.
#[derive(Default)]
struct Page {
    prose: String,
    /// Each one's language and text.
    blocks: Vec<(String, String)>,
}

impl Page {
    fn parse(text: &str) -> Self {
        let (mut page, mut open) = (Self::default(), None::<(String, String)>);
        for line in text.lines() {
            if let Some(language) = line.trim().strip_prefix("```") {
                match open.take() {
                    Some(block) => page.blocks.push(block),
                    None => open = Some((language.to_owned(), String::new())),
                }
            } else {
                let text = open.as_mut().map_or(&mut page.prose, |block| &mut block.1);
                text.push_str(line);
                text.push('\n');
            }
        }
        assert!(open.is_none(), "a code fence is not closed: {open:?}");
        page
    }

    fn read(path: &Path) -> Self {
        Self::parse(&fs::read_to_string(path).unwrap())
    }

    fn code(&self, language: &str) -> String {
        self.blocks.iter().filter(|block| block.0 == language).map(|it| it.1.as_str()).collect()
    }

    /// The targets of its links and images, but for those with a scheme.
    fn links(&self) -> Vec<String> {
        let without_code: String = self.prose.split('`').step_by(2).collect();
        let targets = without_code.split("](").skip(1).filter_map(|it| it.split([')', ' ']).next());
        targets.filter(|target| !target.contains(':')).map(String::from).collect()
    }

    /// As GitHub makes them from the headings, with a number after one that is repeated.
    fn anchors(&self) -> BTreeSet<String> {
        let (mut anchors, mut repeats) = (BTreeSet::new(), BTreeMap::<String, u32>::new());
        for line in self.prose.lines().filter(|line| line.starts_with('#')) {
            let Some(heading) = line.trim_start_matches('#').strip_prefix(' ') else { continue };
            let mut anchor = heading.trim().to_lowercase().replace(' ', "-");
            anchor.retain(|it| it.is_alphanumeric() || it == '-' || it == '_');
            let count = repeats.entry(anchor.clone()).or_default();
            anchors.insert(if *count == 0 { anchor } else { format!("{anchor}-{count}") });
            *count += 1;
        }
        anchors
    }
}

fn markdown_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let path = entry.path();
        if [".git", "target", "node_modules"].iter().any(|name| path.ends_with(name)) {
            continue;
        }
        if entry.file_type().unwrap().is_dir() {
            files.extend(markdown_files(&path));
        } else if path.extension().is_some_and(|it| it == "md") {
            files.push(path);
        }
    }
    files
}

/// The file or folder that a link in the file `from` leads to, if it is there and has the anchor.
fn follow(from: &Path, link: &str) -> Option<PathBuf> {
    let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if path.is_empty() { from.to_owned() } else { from.parent()?.join(path) };
    let target = fs::canonicalize(target).ok()?;
    // GitHub gives other files only anchors of lines, which do not stay true.
    let is_page = target.extension().is_some_and(|it| it == "md");
    let has_anchor = || is_page && Page::read(&target).anchors().contains(anchor);
    if anchor.is_empty() || has_anchor() { Some(target) } else { None }
}

/// Whether a line of output is the one that the tutorial shows, however its columns are padded.
fn is_shown_as(line: &str, shown: &str) -> bool {
    let squeeze = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let (line, shown) = (squeeze(line), squeeze(shown));
    let Some((first, later)) = shown.split_once(WILDCARD) else { return line == shown };
    let (middle, last) = later.rsplit_once(WILDCARD).unwrap_or(("", later));
    let Some(mut rest) = line.strip_prefix(first) else { return false };
    for part in middle.split(WILDCARD) {
        let Some((_, after)) = rest.split_once(part) else { return false };
        rest = after;
    }
    rest.ends_with(last)
}

/// A bash that leads a process group, so that whatever it has started ends with the test.
struct Shell {
    bash: Child,
    output: PathBuf,
}

impl Shell {
    fn group(&self) -> Pid {
        Pid::from_child(&self.bash)
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        if std::thread::panicking() {
            _ = kill_process_group(self.group(), Signal::KILL);
            _ = self.bash.wait();
            eprintln!("bash printed:\n{}", fs::read_to_string(&self.output).unwrap_or_default());
        }
    }
}

#[test]
#[ignore = "needs curl: make test-interop"]
fn the_examples_of_the_http_api_print_what_they_show_in_interop() {
    let node = Node::started();
    let text = fs::read_to_string(repository().join("docs/provisioning/http.md")).unwrap();
    let page = Page::parse(&text.replace("127.0.0.1", &node.ip.to_string()));
    let (sh, python) = (page.code("sh"), page.code("python"));
    let script =
        format!("export PDBA_HOST={} NO_PROXY='*'\n{sh}\npython3 - <<'END'\n{python}END", node.ip);
    runs_and_cleans_up(&script, &page.code("text"));
}

#[test]
fn the_tutorial_runs_prints_what_it_shows_and_cleans_up() {
    let mut text = fs::read_to_string(repository().join("docs/starting/tutorial.md")).unwrap();
    for address in TUTORIAL_ADDRESSES {
        text = text.replace(address, &unique_ip().to_string());
    }
    assert!(!text.contains("127.0.0."), "the tutorial has an address that other tests may use");
    // Other tests compete for the processors.
    let tutorial = Page::parse(&text.replace("--cluster $LIST", "--lease-ms 3000 --cluster $LIST"));
    runs_and_cleans_up(&tutorial.code("sh"), &tutorial.code("text"));
}

fn runs_and_cleans_up(script: &str, shown: &str) {
    assert!(!script.is_empty() && !shown.is_empty());

    let folder = TempDir::new().unwrap();
    let [bin, temporary, output] = ["bin", "tmp", "output"].map(|name| folder.path().join(name));
    fs::create_dir(&bin).unwrap();
    fs::create_dir(&temporary).unwrap();
    std::os::unix::fs::symlink(fs::canonicalize(this_build()).unwrap(), bin.join("pdba")).unwrap();
    let printed = File::create(&output).unwrap();
    // The harness's environment passes through bash to every pdba that it starts.
    let mut command = pdba_at(Path::new("bash"));
    command
        .args(["-e", "-c", script])
        .current_dir(folder.path())
        .env("PATH", format!("{}:{}", bin.display(), std::env::var("PATH").unwrap()))
        .env("TMPDIR", &temporary)
        .stdout(printed.try_clone().unwrap())
        .stderr(printed)
        .process_group(0);
    let mut shell = Shell { bash: command.spawn().unwrap(), output };

    let status = eventually("the script ends", || shell.bash.try_wait().unwrap());
    assert!(status.success(), "{status}");
    let printed = fs::read_to_string(&shell.output).unwrap();
    let mut lines = printed.lines();
    for shown in shown.lines() {
        assert!(lines.any(|line| is_shown_as(line, shown)), "not printed in its turn: {shown}");
    }
    assert!(test_kill_process_group(shell.group()).is_err(), "a process is left");
    assert_eq!(fs::read_dir(&temporary).unwrap().count(), 0, "a folder is left");
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let (mut followed, mut broken) = (0, Vec::new());
    for file in markdown_files(&repository()) {
        for link in Page::read(&file).links() {
            match follow(&file, &link) {
                Some(_) => followed += 1,
                None => broken.push(format!("{}: {link}", file.display())),
            }
        }
    }
    assert!(followed > 0 && broken.is_empty(), "broken links: {broken:#?}");
}

#[test]
fn the_index_lists_every_page() {
    let index = repository().join("docs/README.md");
    let listed: BTreeSet<PathBuf> =
        Page::read(&index).links().iter().filter_map(|link| follow(&index, link)).collect();
    let mut missing = markdown_files(&repository().join("docs"));
    missing.retain(|page| *page != index && !listed.contains(page));
    assert!(missing.is_empty(), "docs/README.md lacks {missing:#?}");
}

#[test]
fn links_and_anchors_are_read_as_github_reads_them() {
    let page = Page::parse(
        "# A node's `--data_dir`\n## Twice\n## Twice\n```sh\n# comment [a](code.md)\n```\n\
         [`b`](b.md#c) `[d](span.md)` ![e](e.png) [f](https://example.net)\n",
    );
    assert_eq!(Vec::from_iter(page.anchors()), ["a-nodes---data_dir", "twice", "twice-1"]);
    assert_eq!(page.links(), ["b.md#c", "e.png"]);
}
