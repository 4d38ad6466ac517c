//! Reads a crate's source, and finds the file that defines each name that a module mentions.
//!
//! It knows no types, so it does not see method calls. A `use` inside a function counts for its
//! whole module.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Spacing, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{ImplItem, Item, Type, UseTree, Visibility};

/// The text of each file, by its path within `src/`.
pub type Sources = BTreeMap<String, String>;
/// The segments of a path. The crate's root module has none.
type Names = Vec<String>;

#[derive(Default)]
pub struct Module {
    pub file: String,
    /// It is compiled only for tests.
    pub is_test: bool,
    /// It defines something that other modules can name.
    pub offers_items: bool,
    items: BTreeSet<String>,
    aliases: Vec<(String, Names)>,
    globs: Vec<Names>,
    /// The paths in its code and its private imports. To re-export an item is not to use it.
    used: BTreeSet<Names>,
    reexported: Vec<Names>,
    /// The names of its variables, which may hide a function that it re-exports.
    variables: BTreeSet<String>,
    /// The type of each inherent `impl` block that has methods.
    implemented: Vec<Names>,
}

/// An item, and the file that defines it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Definition {
    pub file: String,
    pub name: String,
}

#[derive(Clone)]
enum Meaning {
    Module(Names),
    Item(Definition),
}

pub struct Crate(BTreeMap<Names, Module>);

/// Where a module is, and what it holds.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    tree: &'a Crate,
    path: &'a Names,
    pub module: &'a Module,
}

impl Crate {
    pub fn parse(sources: &Sources) -> Self {
        let mut tree = Self(BTreeMap::new());
        tree.add_file(sources, Names::new(), "lib.rs".into(), false);
        tree
    }

    pub fn scopes(&self) -> impl Iterator<Item = Scope<'_>> {
        self.0.iter().map(|(path, module)| Scope { tree: self, path, module })
    }

    fn add_file(&mut self, sources: &Sources, path: Names, file: String, is_test: bool) {
        let text = sources.get(&file).unwrap_or_else(|| panic!("there is no {file}"));
        let parsed = syn::parse_file(text).unwrap_or_else(|why| panic!("{file}: {why}"));
        self.add(sources, path, Module { file, is_test, ..Module::default() }, &parsed.items);
    }

    fn add(&mut self, sources: &Sources, path: Names, mut module: Module, items: &[Item]) {
        for item in items {
            let Item::Mod(child) = item else {
                module.define(item);
                module.visit_item(item);
                continue;
            };
            let path = [&path[..], &[child.ident.to_string()]].concat();
            let is_test = module.is_test || child.attrs.iter().any(is_cfg_test);
            if let Some((_, items)) = &child.content {
                let inner = Module { file: module.file.clone(), is_test, ..Module::default() };
                self.add(sources, path, inner, items);
            } else {
                let [plain, folder] = [".rs", "/mod.rs"].map(|end| path.join("/") + end);
                let file = if sources.contains_key(&plain) { plain } else { folder };
                self.add_file(sources, path, file, is_test);
            }
        }
        self.0.insert(path, module);
    }

    /// What a name means within a module: a module, an item, or one of each. `pending` holds the
    /// look-ups under way, since `pub use open::open` would otherwise never end.
    fn look_up(&self, at: &Names, name: &str, pending: &mut Vec<(Names, String)>) -> Vec<Meaning> {
        let (module, child) = (&self.0[at], [&at[..], &[name.into()]].concat());
        let mut found = Vec::new();
        if self.0.contains_key(&child) {
            found.push(Meaning::Module(child));
        }
        if module.items.contains(name) {
            found.push(Meaning::Item(Definition { file: module.file.clone(), name: name.into() }));
        }
        let key = (at.clone(), name.to_string());
        if pending.contains(&key) {
            return found;
        }
        pending.push(key);
        for (_, path) in module.aliases.iter().filter(|(alias, _)| alias == name) {
            found.extend(self.resolve(at, path, pending));
        }
        if found.is_empty() {
            for glob in &module.globs {
                for meaning in self.resolve(at, glob, pending) {
                    if let Meaning::Module(other) = meaning {
                        found.extend(self.look_up(&other, name, pending));
                    }
                }
            }
        }
        pending.pop();
        found
    }

    /// Nothing, for a path into another crate or to a local variable.
    fn resolve(
        &self,
        at: &Names,
        path: &[String],
        pending: &mut Vec<(Names, String)>,
    ) -> Vec<Meaning> {
        let mut meanings = vec![Meaning::Module(at.clone())];
        for (index, name) in path.iter().enumerate() {
            let module = meanings.iter().find_map(|meaning| match meaning {
                Meaning::Module(module) => Some(module.clone()),
                Meaning::Item(_) => None,
            });
            // What follows an item is one of its variants or methods.
            let Some(mut module) = module else { break };
            meanings = match name.as_str() {
                "crate" => vec![Meaning::Module(Names::new())],
                "self" => vec![Meaning::Module(module)],
                "super" => {
                    module.pop();
                    vec![Meaning::Module(module)]
                }
                _ => match self.look_up(&module, name, pending) {
                    // The code compiles, so a macro must have defined it there.
                    none if none.is_empty() && index > 0 => {
                        let file = self.0[&module].file.clone();
                        vec![Meaning::Item(Definition { file, name: name.clone() })]
                    }
                    found => found,
                },
            };
        }
        meanings
    }
}

impl Scope<'_> {
    fn definitions<'a>(self, paths: impl IntoIterator<Item = &'a Names>) -> BTreeSet<Definition> {
        let resolve = |path: &Names| self.tree.resolve(self.path, path, &mut Vec::new());
        let item = |meaning| match meaning {
            Meaning::Item(definition) => Some(definition),
            Meaning::Module(_) => None,
        };
        paths.into_iter().flat_map(resolve).filter_map(item).collect()
    }

    pub fn used(self) -> BTreeSet<Definition> {
        let is_variable =
            |path: &Names| matches!(&path[..], [name] if self.module.variables.contains(name));
        self.definitions(self.module.used.iter().filter(|path| !is_variable(path)))
    }

    pub fn reexported(self) -> BTreeSet<Definition> {
        self.definitions(&self.module.reexported)
    }

    /// The types to which it gives inherent methods.
    pub fn implemented(self) -> BTreeSet<Definition> {
        self.definitions(&self.module.implemented)
    }
}

fn is_cfg_test(attribute: &syn::Attribute) -> bool {
    attribute.path().is_ident("cfg")
        && attribute.meta.require_list().is_ok_and(|list| list.tokens.to_string() == "test")
}

fn names(path: &syn::Path) -> Names {
    path.segments.iter().map(|segment| segment.ident.to_string()).collect()
}

impl Module {
    fn define(&mut self, item: &Item) {
        let (name, visibility) = match item {
            Item::Const(it) => (&it.ident, &it.vis),
            Item::Enum(it) => (&it.ident, &it.vis),
            Item::Fn(it) => (&it.sig.ident, &it.vis),
            Item::Static(it) => (&it.ident, &it.vis),
            Item::Struct(it) => (&it.ident, &it.vis),
            Item::Trait(it) => (&it.ident, &it.vis),
            Item::Type(it) => (&it.ident, &it.vis),
            Item::Union(it) => (&it.ident, &it.vis),
            _ => return,
        };
        self.items.insert(name.to_string());
        self.offers_items |= !matches!(visibility, Visibility::Inherited);
    }

    fn import(&mut self, prefix: &[String], tree: &UseTree, is_private: bool) {
        let with = |name: &syn::Ident| match name == "self" && !prefix.is_empty() {
            true => prefix.to_vec(),
            false => [prefix, &[name.to_string()]].concat(),
        };
        let path = match tree {
            UseTree::Path(it) => return self.import(&with(&it.ident), &it.tree, is_private),
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(prefix, tree, is_private));
            }
            UseTree::Glob(_) => {
                self.globs.push(prefix.to_vec());
                prefix.to_vec()
            }
            UseTree::Name(it) => {
                let path = with(&it.ident);
                self.aliases.push((path[path.len() - 1].clone(), path.clone()));
                path
            }
            UseTree::Rename(it) => {
                self.aliases.push((it.rename.to_string(), with(&it.ident)));
                with(&it.ident)
            }
        };
        if is_private {
            self.used.insert(path);
        } else {
            self.reexported.push(path);
        }
    }

    /// Finds the paths in a macro's arguments, which `syn` leaves unparsed.
    fn scan(&mut self, tokens: TokenStream) {
        let (mut path, mut joined, mut after_dot) = (Names::new(), false, false);
        for token in tokens {
            match &token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => {
                    joined |= mark.spacing() == Spacing::Joint;
                    continue;
                }
                TokenTree::Ident(name) if joined => path.push(name.to_string()),
                other => {
                    self.used.insert(std::mem::take(&mut path));
                    match other {
                        TokenTree::Ident(name) if !after_dot => path.push(name.to_string()),
                        TokenTree::Group(group) => self.scan(group.stream()),
                        _ => {}
                    }
                }
            }
            joined = false;
            after_dot = matches!(token, TokenTree::Punct(mark) if mark.as_char() == '.');
        }
        self.used.insert(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.import(&[], &item.tree, matches!(item.vis, Visibility::Inherited));
    }

    fn visit_item_impl(&mut self, block: &syn::ItemImpl) {
        let has_methods = block.items.iter().any(|item| matches!(item, ImplItem::Fn(_)));
        if let (None, Type::Path(of), true) = (&block.trait_, &*block.self_ty, has_methods) {
            self.implemented.push(names(&of.path));
        }
        visit::visit_item_impl(self, block);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.used.insert(names(path));
        visit::visit_path(self, path);
    }

    fn visit_pat_ident(&mut self, pattern: &syn::PatIdent) {
        let name = pattern.ident.to_string();
        if name.starts_with(char::is_uppercase) {
            self.used.insert(vec![name]);
        } else {
            self.variables.insert(name);
        }
        visit::visit_pat_ident(self, pattern);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.scan(call.tokens.clone());
        visit::visit_macro(self, call);
    }

    fn visit_attribute(&mut self, _: &syn::Attribute) {}
}
