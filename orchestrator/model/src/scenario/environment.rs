//! Which of the caller's environment variables a node's programs get.

use serde::{Deserialize, Serialize};
use testbed_input::{Fields, FromYaml, Result, Yaml};

/// The `environment` key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Environment {
    #[default]
    Inherit,
    Clean,
}

impl FromYaml for Environment {
    fn from_yaml(yaml: &Yaml) -> Result<Self> {
        yaml.choice("a kind of environment", &[("inherit", Self::Inherit), ("clean", Self::Clean)])
    }
}

/// The keys `environment` and `pass_env`, which the scenario and each of its groups can set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CallersVariables {
    pub environment: Environment,
    pub passed: Vec<String>,
}

impl CallersVariables {
    /// These settings with those in `fields` on top. The names in `pass_env` add up.
    pub(super) fn refined_by(&self, fields: Fields<'_>) -> Result<Self> {
        let names = fields.get("pass_env").map(Yaml::one_or_more).unwrap_or_default();
        let names = names.iter().map(variable_name).collect::<Result<Vec<_>>>()?;
        Ok(Self {
            environment: fields.optional("environment")?.unwrap_or(self.environment),
            passed: [self.passed.clone(), names].concat(),
        })
    }

    pub fn is_clean(&self) -> bool {
        self.environment == Environment::Clean
    }

    /// Whether programs get the caller's variable of this name.
    pub fn includes(&self, name: &std::ffi::OsStr) -> bool {
        !self.is_clean() || self.passed.iter().any(|passed| name == &**passed)
    }
}

/// Programs take names that no shell does, such as `discovery.type`.
pub(super) fn variable_name(key: &Yaml) -> Result<String> {
    let name = key.text()?;
    if name.is_empty()
        || name.contains(|c: char| c == '=' || c.is_whitespace() || c.is_control())
        || name.starts_with("TESTBED_")
    {
        let help = "write it without spaces or `=`, and do not start it with TESTBED_";
        return Err(key.problem(format!("`{name}` cannot be the name of a variable")).help(help));
    }
    Ok(name.to_owned())
}
