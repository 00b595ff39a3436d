//! Numbers as each country writes them.

use super::unit::split_number;
use super::{Body, Row, Table};
use crate::{Problem, Result};

/// Whether `mark` stands in `number` as it would between thousands.
fn could_group(number: &str, mark: char) -> bool {
    let Some((first, rest)) = number.trim_start_matches(['-', '+']).split_once(mark) else { return false };
    (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && rest.split(mark).all(|group| group.len() == 3)
}

impl Table {
    /// Reads text from a row as a number, with whichever decimal mark and grouping cannot be mistaken.
    pub fn number(&self, row: &Row, text: &str) -> Result<f64> {
        let finite = |text: &str| text.parse().ok().filter(|number: &f64| number.is_finite());
        let is_plain = |_: &f64| !could_group(text, '.') || self.is_decimal('.') == Some(true);
        if let Some(number) = finite(text).filter(is_plain) {
            return Ok(number);
        }
        let plain = text.replace([' ', '\u{202f}', '\u{2009}', '\'', '’', '_'], "").replace('−', "-");
        let decimal = match (plain.rfind('.'), plain.rfind(',')) {
            (Some(point), Some(comma)) => {
                if point > comma {
                    '.'
                } else {
                    ','
                }
            }
            (None, None) => '.',
            (point, _) => {
                let (mark, other) = if point.is_some() { ('.', ',') } else { (',', '.') };
                let is_decimal = !could_group(&plain, mark)
                    || (plain.matches(mark).count() == 1
                        && self.is_decimal(mark).ok_or_else(|| ambiguous(row, text))?);
                if is_decimal { mark } else { other }
            }
        };
        let grouping = if decimal == '.' { ',' } else { '.' };
        finite(&plain.replace(grouping, "").replace(decimal, ".")).ok_or_else(|| {
            row.place.problem(if text.is_empty() {
                "a number is missing from this row".to_owned()
            } else {
                format!("`{text}` is not a number")
            })
        })
    }

    /// What `mark` is in `1,000` or `1.000`, if the file's other numbers and its delimiter tell. Semicolons
    /// are the delimiter where the comma is the decimal mark.
    fn is_decimal(&self, mark: char) -> Option<bool> {
        let has_semicolons = self.is_split_by(b';');
        match (mark == '.', self.has_decimal('.'), self.has_decimal(',')) {
            (true, has_points, false) => (has_points || !has_semicolons).then_some(true),
            (true, false, true) => Some(false),
            (true, true, true) => self.is_split_by(b',').then_some(true),
            (false, has_points, true) => (!has_points || has_semicolons).then_some(true),
            (false, has_points, false) => (has_points && !has_semicolons).then_some(false),
        }
    }

    fn has_decimal(&self, mark: char) -> bool {
        let proves = |cell: &str| {
            let (number, _) = split_number(cell);
            let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
            number.split_once(mark).is_some_and(|(whole, fraction)| is_digits(whole) && is_digits(fraction))
                && !could_group(number, mark)
        };
        *self.decimal_marks[usize::from(mark == ',')].get_or_init(|| match self.body {
            // The formats that rows are gathered from all have decimal points.
            Body::Gathered(_) => mark == '.',
            Body::Delimited(delimiter) => {
                let sign = if char::from(delimiter) == mark { '"' } else { mark };
                self.source.text.contains(sign) && self.rows().any(|row| row.cells().any(proves))
            }
        })
    }
}

fn ambiguous(row: &Row, text: &str) -> Problem {
    let problem = row.place.problem(format!("`{text}` could be a fraction or thousands"));
    problem.help("save numbers without grouping, or with other than three decimals")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Source;

    #[test]
    fn the_rest_of_the_file_tells_thousands_from_decimals() {
        let files = [
            ("1,000\t12.5", Some(1000.0)),
            ("1,000\t12,5", Some(1.0)),
            ("1,000\t12", None),
            ("1,000;12.5", None),
            ("1.000;12,5", Some(1000.0)),
            ("1.000;12", None),
            ("1.000\t12", Some(1.0)),
            ("1.000\t192.168.100.200", Some(1.0)),
            ("\"1,000\",0.5", Some(1000.0)),
            ("1.000.000;1", Some(1e6)),
            ("1 000,5;1", Some(1000.5)),
            ("1,000.5\t1", Some(1000.5)),
            ("1,5E+03;1", Some(1500.0)),
        ];
        for (text, expected) in files {
            let table = Table::any(&Source::inline("file", text));
            let row = table.rows().next().unwrap();
            assert_eq!(table.number(&row, row.cell(0)).ok(), expected, "{text}");
        }
    }
}
