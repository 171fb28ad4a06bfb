//! Reading a library's items from rustdoc's JSON.
//!
//! The format changes with most toolchains. So it is read as plain JSON, by the few keys
//! that have long been the same, and both sides must come from one toolchain.

use std::collections::BTreeMap;

use serde_json::Value;

pub type Id = u64;

pub struct Library(Value);

/// One entry of the library's index.
#[derive(Clone, Copy)]
pub struct Item<'a>(&'a Value);

impl Library {
    pub fn parse(json: &[u8]) -> serde_json::Result<Self> {
        let mut json: Value = serde_json::from_slice(json)?;
        let index = json["index"].as_object_mut().into_iter().flatten();
        for inputs in index.filter_map(|(_, item)| item.pointer_mut("/inner/function/sig/inputs")) {
            // No caller depends on a parameter's name, unless that is `self`.
            for input in inputs.as_array_mut().into_iter().flatten() {
                input[0] = (input[0] == "self").into();
            }
        }
        Ok(Self(json))
    }

    pub fn root(&self) -> Item<'_> {
        self.local(&self.0["root"]).expect("a library has a root")
    }

    /// `None` if the item is another crate's.
    pub fn local(&self, id: &Value) -> Option<Item<'_>> {
        Some(Item(&self.0["index"][id.to_string()])).filter(|item| item.0["crate_id"] == 0)
    }

    /// Where another crate defines this item.
    pub fn foreign_path(&self, id: &Value) -> Vec<&str> {
        let parts = list(&self.0["paths"][id.to_string()]["path"]).iter();
        let mut path: Vec<_> = parts.filter_map(Value::as_str).collect();
        // Our other libraries may move their items too, and have their own comparison.
        if path.len() > 2 && path[0].starts_with("pagepress") {
            path.drain(1..path.len() - 1);
        }
        path
    }

    pub fn items(&self, ids: &Value) -> Vec<Item<'_>> {
        list(ids).iter().filter_map(|id| self.local(id)).collect()
    }

    /// Those that the library writes or derives, and those of auto traits.
    pub fn impls(&self) -> Vec<Item<'_>> {
        let index = self.0["index"].as_object().expect("a library has an index");
        (index.values().map(Item))
            .filter(|item| item.kind() == "impl" && item.0["crate_id"] == 0)
            .filter(|item| item.inner()["blanket_impl"].is_null())
            .collect()
    }

    /// The id behind each public name of a module, by that name and the item's kind.
    pub fn exports<'a>(&'a self, module: Item<'a>) -> BTreeMap<(&'a str, &'a str), &'a Value> {
        let mut exports = BTreeMap::new();
        for item in self.items(&module.inner()["items"]) {
            let (name, id) = match item.kind() {
                _ if !item.is_public() => continue,
                "use" => (&item.inner()["name"], &item.inner()["id"]),
                _ => (&item.0["name"], &item.0["id"]),
            };
            match self.local(id) {
                Some(source) if item.inner()["is_glob"] == true => {
                    // A name of the module's own hides the glob's.
                    exports = self.exports(source).into_iter().chain(exports).collect();
                }
                target => {
                    let kind = target.map_or("re-export", Item::kind);
                    exports.insert((name.as_str().unwrap_or_default(), kind), id);
                }
            }
        }
        exports
    }

    /// The fields of a struct or a variant, or the variants of an enum.
    pub fn members(&self, item: Item<'_>) -> Vec<Item<'_>> {
        let inner = item.inner();
        let shape = &inner["kind"];
        let lists = [
            &inner["variants"],
            &inner["fields"],
            &shape["plain"]["fields"],
            &shape["struct"]["fields"],
            &shape["tuple"],
        ];
        lists.iter().flat_map(|ids| self.items(ids)).collect()
    }

    /// What the type `ty` stands for, if it is a plain alias of this library's.
    pub fn expand<'a>(&'a self, ty: &'a Value) -> &'a Value {
        (self.local(&ty["resolved_path"]["id"]))
            .filter(|item| item.kind() == "type_alias")
            .filter(|item| list(&item.inner()["generics"]["params"]).is_empty())
            .map_or(ty, |alias| self.expand(&alias.inner()["type"]))
    }

    /// The library's own items that `value` names. One that is declared in a block, as
    /// derives do, is in no list of rustdoc's.
    pub fn mentions(&self, value: &Value) -> Vec<Id> {
        let is_ours = |id: &&Value| self.local(id).is_some() || self.foreign_path(id).is_empty();
        match self.expand(value) {
            Value::Array(values) => values.iter().flat_map(|it| self.mentions(it)).collect(),
            Value::Object(fields) => (fields.values().flat_map(|it| self.mentions(it)))
                .chain(fields.get("id").filter(is_ours).and_then(Value::as_u64))
                .collect(),
            _ => Vec::new(),
        }
    }
}

impl<'a> Item<'a> {
    pub fn id(self) -> Id {
        self.0["id"].as_u64().expect("an item has a number")
    }

    pub fn name(self) -> &'a str {
        self.0["name"].as_str().unwrap_or_default()
    }

    /// Such as `struct` or `function`.
    pub fn kind(self) -> &'a str {
        tag(&self.0["inner"])
    }

    /// What is particular to its kind.
    pub fn inner(self) -> &'a Value {
        &self.0["inner"][self.kind()]
    }

    pub fn is_public(self) -> bool {
        self.0["visibility"] == "public"
    }

    /// The members of enums and traits have no visibility of their own.
    pub fn is_visible(self) -> bool {
        self.is_public() || self.0["visibility"] == "default"
    }

    pub fn is_non_exhaustive(self) -> bool {
        (list(&self.0["attrs"]).iter().filter_map(Value::as_str))
            .any(|attribute| attribute.trim_matches(['#', '[', ']']) == "non_exhaustive")
    }

    /// Its file and line.
    pub fn place(self) -> String {
        let span = &self.0["span"];
        let file = span["filename"].as_str().unwrap_or_default();
        format!("{file}:{}", span["begin"][0])
    }
}

/// The name of an enum's variant, as serde writes it.
pub fn tag(value: &Value) -> &str {
    let key = value.as_object().and_then(|object| object.keys().next());
    key.map(String::as_str)
        .or(value.as_str())
        .unwrap_or_default()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
