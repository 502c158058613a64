//! Keeps docs/options.md equal to what the config types say.

use serde_json::Value;

use crate::harness::muster;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/options.md");
const REGENERATE: &str = "UPDATE_DOCS=1 cargo test --workspace --test process options_page";

#[test]
fn the_options_page_is_current() {
    let listing = muster(&["plugins", "--json"]).json();
    let mut page = format!(
        "# Options\n\nEvery key of a [profile](profiles.md), as `muster plugins` lists them. \
         This page is generated from the\nconfig types: `{REGENERATE}`.\n"
    );
    for entry in ["plugins", "sections"].iter().flat_map(|key| listing[key].as_array().unwrap()) {
        page += &describe(entry);
    }
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(PAGE, &page).unwrap();
    }
    let written = std::fs::read_to_string(PAGE).unwrap().replace("\r\n", "\n");
    assert!(written == page, "docs/options.md is stale; run `{REGENERATE}`");
}

fn describe(entry: &Value) -> String {
    let text = |value: &Value| value.as_str().unwrap().replace('|', "\\|");
    let choice = match entry["kind"].as_str().unwrap() {
        "transport" | "section" => String::new(),
        _ => format!(" with `plugin = {}`", entry["name"]),
    };
    let mut part =
        format!("\n## `[{}]`{choice}\n\n{}\n", text(&entry["table"]), text(&entry["summary"]));
    let options = entry["options"].as_array().unwrap();
    if !options.is_empty() {
        part += "\n| Key | Takes | Default | Meaning |\n|---|---|---|---|\n";
    }
    for option in options {
        let default = match &option["default"] {
            Value::Null if option["required"] == true => "required in its table".to_owned(),
            Value::Null => "none".to_owned(),
            default => format!("`{default}`"),
        };
        let [key, takes, meaning] = ["key", "type", "description"].map(|key| text(&option[key]));
        part += &format!("| `{key}` | {takes} | {default} | {meaning} |\n");
    }
    part
}
