//! `columns` and `units`: what the user says of a table, where its header leaves doubt.

use super::{Header, Role, Roles, Unit};
use crate::words::composed;
use crate::{Fields, Result, Yaml};

#[derive(Clone, Debug, Default)]
pub struct Choices {
    /// By role: a header, a number from one, or `none`.
    columns: Vec<(&'static str, Yaml)>,
    units: Vec<(&'static str, Unit, Yaml)>,
}

impl Choices {
    pub fn read(fields: Fields<'_>, roles: &Roles) -> Result<Self> {
        let entries = |key| Ok(fields.get(key).map(Yaml::entries).transpose()?.unwrap_or_default());
        let mut choices = Self::default();
        let all: Vec<_> = roles.all.iter().map(|role| (role.key, role.key)).collect();
        for (key, column) in entries("columns")?.iter().filter(|(_, value)| !value.is_null()) {
            column.text()?;
            choices.columns.push((key.choice("a meaning that a column can have", &all)?, column.clone()));
        }
        let measured: Vec<_> =
            roles.all.iter().filter_map(|role| Some((role.key, (role.key, role.dimension()?)))).collect();
        for (key, written) in entries("units")?.iter().filter(|(_, value)| !value.is_null()) {
            let (key, dimension) = key.choice("a quantity that has a unit", &measured)?;
            let text = written.text()?;
            let unit = dimension.multiple(text).ok_or_else(|| {
                let help = format!("write one like {}", dimension.examples().join(", "));
                written.problem(format!("`{text}` is not a unit for `{key}`")).help(help)
            })?;
            choices.units.push((key, unit, written.clone()));
        }
        Ok(choices)
    }

    pub fn unit(&self, role: &Role) -> Option<Unit> {
        self.units.iter().find(|(key, ..)| *key == role.key).map(|&(_, unit, _)| unit)
    }

    pub(super) fn column(&self, role: &Role) -> Option<&Yaml> {
        self.columns.iter().find(|(key, _)| *key == role.key).map(|(_, column)| column)
    }

    pub fn has_columns(&self) -> bool {
        !self.columns.is_empty()
    }

    /// Whether the user has chosen this column for any role.
    pub(super) fn takes(&self, index: usize, headers: &[Header]) -> bool {
        self.columns.iter().any(|(_, column)| locate(column, headers) == Some(index))
    }

    /// Refuses a choice for a role that is not among `used`, since it would have no effect `when` so used.
    pub fn forbid_all_but(&self, used: &[&str], when: &str) -> Result<()> {
        let columns = self.columns.iter().filter(|(_, column)| !is_none(column));
        let mut all = columns
            .map(|(key, value)| (key, value))
            .chain(self.units.iter().map(|(key, _, value)| (key, value)));
        match all.find(|(key, _)| !used.contains(key)) {
            Some((key, value)) => {
                Err(value.problem(format!("`{key}` has no meaning {when}")).help("remove it"))
            }
            None => Ok(()),
        }
    }
}

pub(super) fn is_none(column: &Yaml) -> bool {
    column.as_text() == Some("none")
}

/// The column that the user means.
pub(super) fn locate(column: &Yaml, headers: &[Header]) -> Option<usize> {
    let wanted = &*composed(column.as_text().filter(|_| !is_none(column))?.trim());
    let exact = headers.iter().position(|header| header.text == wanted);
    let in_any_case =
        || headers.iter().position(|header| header.text.to_lowercase() == wanted.to_lowercase());
    let by_number = || wanted.parse::<usize>().ok()?.checked_sub(1).filter(|&index| index < headers.len());
    exact.or_else(in_any_case).or_else(by_number)
}
