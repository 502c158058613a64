//! The built-in profiles.

use std::path::Path;

use anyhow::bail;
use muster::profile::Loader;
use muster::text::nearest;

const BUILT_IN: [(&str, &str); 5] = [
    ("single-room", include_str!("../profiles/single-room.toml")),
    ("building-floor", include_str!("../profiles/building-floor.toml")),
    ("disaster-site", include_str!("../profiles/disaster-site.toml")),
    ("urban-search", include_str!("../profiles/urban-search.toml")),
    ("radio-team", include_str!("../profiles/radio-team.toml")),
];

/// A loader whose layers can extend the built-in profiles.
pub fn loader() -> Loader {
    BUILT_IN.iter().fold(Loader::default(), |loader, (name, toml)| loader.built_in(name, toml))
}

/// A loader for a built-in profile or a file, as a user named it.
pub(crate) fn named(profile: &str) -> anyhow::Result<Loader> {
    if is_built_in(profile) {
        return Ok(loader().text(profile, &format!("extends = {profile:?}")).complete());
    }
    if Path::new(profile).exists() {
        return Ok(loader().file(profile.as_ref()).complete());
    }
    let names = BUILT_IN.map(|(name, _)| name);
    match nearest(profile, names) {
        Some(near) => bail!("{profile} is no file and no built-in profile; did you mean {near}?"),
        None => bail!("{profile} is no file and no built-in profile ({})", names.join(", ")),
    }
}

pub(crate) fn is_built_in(profile: &str) -> bool {
    BUILT_IN.iter().any(|(name, _)| *name == profile)
}

/// Adds the layers that come after the files: the environment, then each `--set`.
pub(crate) fn overridden(loader: Loader, assignments: &[String]) -> Loader {
    let loader = loader.environment(std::env::vars_os());
    assignments.iter().fold(loader, |loader, assignment| loader.set(assignment))
}
