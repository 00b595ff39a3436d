//! Looks a node's variables up, and fills them into a word.

use testbed_model::scenario::expand;

pub fn lookup<'a>(env: &'a [(String, String)], name: &str) -> Option<&'a str> {
    env.iter().rfind(|(known, _)| known == name).map(|(_, value)| &**value)
}

/// Fills in the variables that `env` has, and leaves the rest.
pub fn fill(word: &str, env: &[(String, String)]) -> String {
    expand(word, false, |name| Ok(lookup(env, name))).unwrap_or_else(|_| word.to_owned())
}
