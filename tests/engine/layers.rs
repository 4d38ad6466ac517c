//! Imports point down the table in `docs/architecture.md`.

use std::path::Path;

fn sources(folder: &Path) -> Vec<(String, String)> {
    let read = |path: std::path::PathBuf| match path.extension() {
        _ if path.is_dir() => sources(&path),
        Some(extension) if extension == "rs" => {
            vec![(path.display().to_string(), std::fs::read_to_string(&path).unwrap())]
        }
        _ => Vec::new(),
    };
    std::fs::read_dir(folder).unwrap().flat_map(|entry| read(entry.unwrap().path())).collect()
}

#[test]
fn no_layer_imports_from_one_above_it() {
    let rows = include_str!("../../docs/architecture.md").lines();
    let layers: Vec<&str> = rows
        .filter_map(|row| Some(row.strip_prefix("| `")?.split_once("/` |")?.0))
        .filter(|it| *it != "src")
        .collect();
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    assert_eq!(
        layers.len(),
        std::fs::read_dir(&root).unwrap().filter(|it| it.as_ref().unwrap().path().is_dir()).count()
    );
    for (depth, layer) in layers.iter().enumerate() {
        for (path, text) in sources(&root.join(layer)) {
            let upward =
                layers[..depth].iter().find(|above| text.contains(&format!("crate::{above}")));
            assert_eq!(upward, None, "{path}");
        }
    }
}
