//! The shape of the source: imports point down the tables in `docs/internals/architecture.md`
//! and never in a circle, and no type is spread over many files.

mod imports;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use imports::{Crate, Definition, Sources};

/// The most files in which one type's inherent methods may lie.
const MOST_FILES: usize = 4;

fn read_sources(root: &Path, folder: &Path, sources: &mut Sources) {
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            read_sources(root, &path, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let name = path.strip_prefix(root).unwrap().display().to_string();
            sources.insert(name, std::fs::read_to_string(&path).unwrap());
        }
    }
}

/// The folders that head the rows of each table, from the top down, with their final slashes.
fn tables(page: &str) -> impl Iterator<Item = Vec<&str>> {
    fn folder(row: &str) -> Option<&str> {
        Some(row.strip_prefix("| `")?.split_once("` |")?.0).filter(|name| name.ends_with('/'))
    }
    let folders = page.split("\n\n").map(|table| table.lines().filter_map(folder).collect());
    folders.filter(|folders: &Vec<_>| !folders.is_empty())
}

fn layer_findings(sources: &Sources, layers: &[&str]) -> Vec<String> {
    let folders = sources.keys().filter_map(|file| Some(&file[..=file.find('/')?]));
    let (folders, listed): (BTreeSet<_>, _) = (folders.collect(), layers.iter().copied().collect());
    let unmatched = folders.symmetric_difference(&listed);
    let mut findings: Vec<_> =
        unmatched.map(|it| format!("{it} is not both a folder and a row of the layers")).collect();
    for (file, text) in sources {
        // This also finds what passes through a higher layer's re-export, and links in comments.
        let depth = layers.iter().position(|layer| file.starts_with(layer)).unwrap_or(0);
        let paths = layers[..depth].iter().map(|it| format!("crate::{}", it.trim_end_matches('/')));
        let named = paths.filter(|path| text.contains(path));
        findings.extend(named.map(|path| format!("upward: {file} names {path}")));
    }
    findings
}

fn upward_imports(tree: &Crate, order: &[&str]) -> BTreeSet<String> {
    let depth = |file: &str| order.iter().position(|folder| file.starts_with(folder));
    let mut findings = BTreeSet::new();
    for scope in tree.scopes() {
        let from = &scope.module.file;
        for Definition { file, name } in scope.used().union(&scope.reexported()) {
            if depth(from).zip(depth(file)).is_some_and(|(from, to)| to < from) {
                findings.insert(format!("upward: {from} imports {name} from {file}"));
            }
        }
    }
    findings
}

fn scattered_types(tree: &Crate) -> Vec<String> {
    let mut files = BTreeMap::<Definition, BTreeSet<&str>>::new();
    for scope in tree.scopes() {
        for of in scope.implemented() {
            files.entry(of).or_default().insert(&scope.module.file);
        }
    }
    let scattered = files.into_iter().filter(|(_, files)| files.len() > MOST_FILES);
    scattered
        .map(|(of, files)| format!("scattered: {} has methods in {files:?}", of.name))
        .collect()
}

/// For each file that only adds methods to another's type, that other file. Private helpers do not
/// make it a module of its own.
fn extensions(tree: &Crate) -> BTreeMap<String, String> {
    let mut owners = BTreeMap::<&str, BTreeSet<String>>::new();
    let code = || tree.scopes().filter(|scope| !scope.module.is_test);
    for scope in code() {
        let file = &scope.module.file;
        let foreign = scope.implemented().into_iter().map(|of| of.file).filter(|it| it != file);
        owners.entry(file).or_default().extend(foreign);
    }
    for scope in code().filter(|scope| scope.module.offers_items) {
        owners.remove(&*scope.module.file);
    }
    let sole = owners.into_iter().filter(|(_, owners)| owners.len() == 1);
    sole.filter_map(|(file, mut owners)| Some((file.into(), owners.pop_first()?))).collect()
}

/// Each group of files that all reach each other, with the imports that tie it.
fn circles(tree: &Crate) -> BTreeSet<String> {
    let extensions = extensions(tree);
    let unit = |file: &String| extensions.get(file).unwrap_or(file).clone();
    let mut imports = BTreeMap::<String, BTreeMap<String, BTreeSet<String>>>::new();
    // The product imports nothing from its tests, so they close no circle.
    for scope in tree.scopes().filter(|scope| !scope.module.is_test) {
        let from = unit(&scope.module.file);
        for used in scope.used().into_iter().filter(|used| unit(&used.file) != from) {
            let targets = imports.entry(from.clone()).or_default();
            targets.entry(unit(&used.file)).or_default().insert(used.name);
        }
    }
    let reach = |start| {
        let (mut reached, mut next) = (BTreeSet::new(), vec![start]);
        while let Some(file) = next.pop() {
            let targets = imports.get::<String>(file).into_iter().flat_map(BTreeMap::keys);
            next.extend(targets.filter(|target| reached.insert(*target)));
        }
        (start, reached)
    };
    let reached: BTreeMap<_, _> = imports.keys().map(reach).collect();
    let reaches = |from: &String, to: &String| reached.get(from).is_some_and(|it| it.contains(to));
    let describe = |file: &String| {
        let within = |other: &String| reaches(file, other) && reaches(other, file);
        let mut text = String::from("circle:");
        for (from, targets) in imports.iter().filter(|(from, _)| within(from)) {
            for (to, names) in targets.iter().filter(|(to, _)| within(to)) {
                text += &format!("\n    {from} imports {names:?} from {to}");
            }
        }
        text
    };
    imports.keys().filter(|file| reaches(file, file)).map(describe).collect()
}

fn findings(sources: &Sources, page: &str) -> Vec<String> {
    let (tree, mut tables) = (Crate::parse(sources), tables(page));
    let layers = tables.next().unwrap_or_default();
    let is_part = |row: &&str| layers.iter().any(|layer| row.starts_with(layer) && row != layer);
    let parts = tables.find(|rows| rows.iter().any(is_part)).unwrap_or_default();
    let mut findings = layer_findings(sources, &layers);
    if parts.is_empty() {
        findings.push("there is no table of the engine's parts".into());
    }
    let empty = parts.iter().filter(|part| !sources.keys().any(|file| file.starts_with(*part)));
    findings.extend(empty.map(|part| format!("the part {part} has no folder")));
    findings.extend(upward_imports(&tree, &layers));
    findings.extend(upward_imports(&tree, &parts));
    findings.extend(circles(&tree));
    findings.extend(scattered_types(&tree));
    findings
}

#[test]
fn imports_point_down_and_no_type_is_scattered() {
    let (root, mut sources) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Sources::new());
    read_sources(&root, &root, &mut sources);
    let findings = findings(&sources, include_str!("../../docs/internals/architecture.md"));
    assert!(findings.is_empty(), "\n{}", findings.join("\n"));
}

/// The findings in a small crate, with these lines added to its files.
fn findings_with(additions: &[(&str, &str)]) -> String {
    let files = [
        ("lib.rs", "mod top; mod array;"),
        ("top/mod.rs", "pub struct Top;"),
        ("array/mod.rs", "mod high; mod low; mod a; mod b; mod c; mod d; pub use high::High;"),
        ("array/mod.rs", "pub struct Array; impl Array { fn new() {} }"),
        ("array/high/mod.rs", "pub struct High;"),
        ("array/low/mod.rs", "pub struct Low;"),
        ("array/a.rs", ""),
        ("array/b.rs", ""),
        ("array/c.rs", ""),
        ("array/d.rs", ""),
    ];
    let mut sources = Sources::new();
    for (file, line) in files.iter().chain(additions) {
        sources.entry(file.to_string()).or_default().push_str(line);
    }
    let page = "| `top/` |\n| `array/` |\n\n| `array/high/` |\n| `array/low/` |";
    findings(&sources, page).join("\n")
}

#[test]
fn a_circle_is_found_however_its_imports_are_written() {
    let forth = ("array/high/mod.rs", "use super::a::A;");
    assert_eq!(findings_with(&[forth, ("array/a.rs", "pub struct A;")]), "");
    for back in [
        "use super::high::High;",
        "use crate::{array::{self, high::{High as Other}}};",
        "use super::High;",
        "use super::*; fn f(_: High) {}",
        "use super::high::{self}; fn f() { high::High::new(); }",
        "fn f() { use self::super::High; }",
        "fn f() { assert!(crate::array::High::is_well()); }",
        "use super::high::MadeByAMacro;",
    ] {
        let found = findings_with(&[forth, ("array/a.rs", "pub struct A;"), ("array/a.rs", back)]);
        assert!(found.starts_with("circle:"), "{back}: {found}");
    }
}

#[test]
fn a_child_may_import_from_a_parent_that_only_re_exports_it() {
    let child = ("array/high/mod.rs", "use super::Array;");
    assert_eq!(findings_with(&[child]), "");
    assert!(findings_with(&[child, ("array/mod.rs", "fn f(_: High) {}")]).starts_with("circle:"));
}

#[test]
fn a_file_of_methods_counts_as_one_with_its_type() {
    let methods = ("array/a.rs", "use super::{Array, b::B}; impl Array { fn f() {} }");
    let user = ("array/b.rs", "pub struct B; use super::Array;");
    assert_eq!(findings_with(&[methods, ("array/b.rs", "pub struct B;")]), "");
    assert!(findings_with(&[methods, user]).starts_with("circle:"));
}

#[test]
fn methods_may_lie_in_four_files_and_no_more() {
    let files = ["array/a.rs", "array/b.rs", "array/c.rs", "array/d.rs"]
        .map(|file| (file, "impl super::Array { fn f() {} }"));
    assert_eq!(findings_with(&files[..3]), "");
    assert!(findings_with(&files).starts_with("scattered: Array"));
}

#[test]
fn an_upward_import_is_found_among_layers_and_among_parts() {
    assert_eq!(findings_with(&[("array/high/mod.rs", "use super::low::Low;")]), "");
    for line in ["use super::High;", "pub use super::high::High;", "use crate::{top::Top};"] {
        assert!(findings_with(&[("array/low/mod.rs", line)]).starts_with("upward:"), "{line}");
    }
}
