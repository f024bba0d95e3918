//! Holds the source to its layout: each folder uses only those below it, and no files use one another in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};
use syn::{Item, ItemMod, ItemUse, UseTree};

/// From the top down. Those in one row do not use one another.
const LAYERS: &[&[&str]] = &[
    &["cli", "fuzz"],
    &["bench", "node"],
    &["admin", "signalling"],
    &["dsm"],
    &["models"],
    &["client"],
    &["bulk", "rtdb"],
    &["front"],
    &["engine"],
    &["net", "process", "text"],
    &["proto"],
    &["values"],
];

const MODELS: [&str; 3] = ["epap", "sds", "udr"];

type ModulePath = Vec<String>;

/// What one file names, outside its tests.
#[derive(Default)]
struct Names {
    paths: Vec<ModulePath>,
    /// By the name that they have in the file.
    imports: BTreeMap<String, ModulePath>,
}

impl Names {
    fn add(&mut self, mut path: ModulePath, tree: &UseTree) {
        let (last, name) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add(path, &step.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|it| self.add(path.clone(), it));
            }
            UseTree::Glob(_) => return self.paths.push(path),
            UseTree::Name(it) => (&it.ident, &it.ident),
            UseTree::Rename(it) => (&it.ident, &it.rename),
        };
        path.push(last.to_string());
        self.imports.insert(name.to_string(), path.clone());
        self.paths.push(path);
    }
}

impl Visit<'_> for Names {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.add(Vec::new(), &item.tree);
    }

    fn visit_item_mod(&mut self, item: &ItemMod) {
        if item.ident != "tests" {
            visit::visit_item_mod(self, item);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.paths.push(path.segments.iter().map(|it| it.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    /// `pub(in …)` uses nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

struct Source(BTreeMap<ModulePath, Names>);

fn source_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

impl Source {
    fn read() -> Self {
        let mut source = Self(BTreeMap::new());
        source.add(Vec::new(), &source_folder().join("lib.rs"));
        source
    }

    fn add(&mut self, module: ModulePath, file: &Path) {
        let (code, mut names) =
            (syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap(), Names::default());
        names.visit_file(&code);
        for item in &code.items {
            if let Item::Mod(ItemMod { ident, content: None, .. }) = item
                && ident != "tests"
            {
                let name = ident.to_string();
                let folder = file.with_file_name(name.trim_start_matches("r#"));
                let file = if folder.is_dir() {
                    folder.join("mod.rs")
                } else {
                    folder.with_extension("rs")
                };
                self.add([&module[..], &[name]].concat(), &file);
            }
        }
        self.0.insert(module, names);
    }

    /// The file that has what `path` names in `module`, past any re-exports. `None` if it is another crate's.
    fn resolve(&self, module: &[String], path: &[String]) -> Option<ModulePath> {
        let mut found = module.to_vec();
        for (place, step) in path.iter().enumerate() {
            let child = [&found[..], std::slice::from_ref(step)].concat();
            match &**step {
                "crate" => found.clear(),
                "super" => _ = found.pop(),
                "self" => {}
                _ if self.0.contains_key(&child) => found = child,
                _ if place == 0 => return None,
                name => {
                    let import = self.0[&found].imports.get(name);
                    return import.and_then(|it| self.resolve(&found, it)).or(Some(found));
                }
            }
        }
        Some(found)
    }

    /// Each file, with each file that it uses.
    fn uses(&self) -> BTreeSet<(&ModulePath, ModulePath)> {
        let used_by = |(module, names): (_, &Names)| {
            let module: &ModulePath = module;
            Vec::from_iter(names.paths.iter().filter_map(|path| self.resolve(module, path)))
        };
        self.0
            .iter()
            .flat_map(|file| used_by(file).into_iter().map(move |used| (file.0, used)))
            .collect()
    }
}

fn layer(folder: &str) -> usize {
    let layer = LAYERS.iter().position(|row| row.contains(&folder));
    layer.unwrap_or_else(|| panic!("src/{folder} has no place in the layers"))
}

#[test]
fn a_folder_uses_only_those_below_it() {
    let source = Source::read();
    let uses = source.uses();
    assert!(uses.iter().any(|(user, used)| user[..] == ["node"] && used[..] == ["engine", "txn"]));
    let upward = uses.iter().filter(|(user, used)| match (user.first(), used.first()) {
        (Some(user), Some(used)) => user != used && layer(user) >= layer(used),
        _ => false,
    });
    assert_eq!(Vec::from_iter(upward), Vec::<&(_, _)>::new());
}

/// A folder's `mod.rs` may both use its files and be used by them.
#[test]
fn nothing_in_a_folder_uses_its_neighbours_in_a_circle() {
    let (source, mut edges) = (Source::read(), BTreeSet::new());
    for (user, used) in source.uses() {
        if let Some(fork) = user.iter().zip(&used).position(|(a, b)| a != b) {
            edges.insert((user[..=fork].join("/"), used[..=fork].join("/")));
        }
    }
    // Only what lies on a circle, or between two, is both used and a user for ever.
    loop {
        let (users, used): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
        let before = edges.len();
        edges.retain(|(from, to)| used.contains(from) && users.contains(to));
        if edges.len() == before {
            break;
        }
    }
    assert_eq!(edges, BTreeSet::new());
}

#[test]
fn models_are_joined_only_where_udr_shows_the_records_of_epap() {
    let model = |module: &[String]| match module {
        [top, name, ..] if top == "models" => MODELS.into_iter().find(|it| it == name),
        _ => None,
    };
    let (source, mut joins) = (Source::read(), BTreeSet::new());
    for (user, used) in source.uses() {
        if model(user).zip(model(&used)).is_some_and(|(a, b)| a != b) {
            joins.insert(user.iter().take(3).cloned().collect::<Vec<_>>().join("/"));
        }
    }
    assert_eq!(Vec::from_iter(joins), ["models/udr/portability"]);
}

#[test]
fn the_models_have_the_same_parts() {
    let source = Source::read();
    for model in MODELS {
        for part in ["records", "command", "rules", "wire", "files", "catalog", "code"] {
            assert!(
                source.0.contains_key(&["models", model, part].map(String::from)[..]),
                "{model} {part}"
            );
        }
    }
}

#[test]
fn only_the_cluster_names_openraft() {
    let source = Source::read();
    let users =
        source.0.iter().filter(|(_, names)| names.paths.iter().any(|path| path[0] == "openraft"));
    let folders =
        BTreeSet::from_iter(users.map(|(module, _)| module[..module.len().min(2)].join("/")));
    assert_eq!(Vec::from_iter(folders), ["engine/cluster"]);
}

#[test]
fn at_most_four_files_lie_atop_the_source() {
    let entries = fs::read_dir(source_folder()).unwrap().map(|entry| entry.unwrap().path());
    let files = Vec::from_iter(entries.filter(|path| path.is_file()));
    assert!(files.len() <= 4, "{files:?}");
}
