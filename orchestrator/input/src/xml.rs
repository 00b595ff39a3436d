//! XML, an element at a time.

use std::sync::Arc;

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use crate::{Place, Record, Result, Source};

const MAX_DEPTH: usize = 32;

/// An element that is open. Its text gathers here.
pub struct Element {
    /// In lower case.
    pub name: String,
    pub attributes: Record,
    pub text: String,
}

fn element(tag: &BytesStart<'_>, place: &Place) -> Result<Element> {
    let mut attributes = Record::new(place.clone());
    for attribute in tag.attributes().take(Record::MAX_LENGTH) {
        let attribute =
            attribute.map_err(|error| place.problem(format!("this is not valid XML: {error}")))?;
        attributes.push(
            attribute.key.as_ref(),
            &unescape(&attribute.value).map_err(|error| place.problem(error.to_string()))?,
        );
    }
    Ok(Element { name: tag.local_name().as_ref().to_lowercase(), attributes, text: String::new() })
}

/// Calls `visit` as each element closes, with those that are still open. Entities other than XML's
/// own are never expanded.
pub fn walk(
    source: &Arc<Source>,
    mut visit: impl FnMut(Element, &mut [Element]) -> Result<()>,
) -> Result<()> {
    let mut reader = Reader::from_str(&source.text);
    let mut open = Vec::new();
    loop {
        let start = reader.buffer_position() as usize;
        let event = reader.read_event();
        let place = source.at(start..reader.buffer_position() as usize);
        match event.map_err(|error| place.problem(format!("this is not valid XML: {error}")))? {
            Event::Start(_) if open.len() == MAX_DEPTH => {
                return Err(place.problem(format!("elements are nested more than {MAX_DEPTH} deep")));
            }
            Event::Start(tag) => open.push(element(&tag, &place)?),
            Event::Empty(tag) => visit(element(&tag, &place)?, &mut open)?,
            Event::End(_) => open.pop().map_or(Ok(()), |closed| visit(closed, &mut open))?,
            Event::Text(_) | Event::GeneralRef(_) | Event::CData(_) => {
                let raw = source.text.get(place.bytes.clone()).unwrap_or_default();
                let text = match raw.strip_prefix("<![CDATA[") {
                    Some(literal) => literal.trim_end_matches("]]>").into(),
                    None => unescape(raw).map_err(|error| place.problem(error.to_string()))?,
                };
                for open in open.last_mut().into_iter().filter(|open| open.text.len() < 1000) {
                    open.text += &text;
                }
            }
            Event::DocType(declaration) if declaration.contains("<!ENTITY") => {
                return Err(place
                    .problem("the file defines entities of its own")
                    .help("write their values out in full"));
            }
            Event::Eof => {
                return open.pop().map_or(Ok(()), |unclosed| {
                    Err(unclosed
                        .attributes
                        .place
                        .problem("this element is never closed")
                        .help("the file may have been cut short"))
                });
            }
            _ => {}
        }
    }
}

/// The name of the outermost element, if the text is XML.
pub fn root(text: &str) -> Option<String> {
    let mut reader = Reader::from_str(text.trim_start().starts_with('<').then_some(text)?);
    loop {
        match reader.read_event().ok()? {
            Event::Start(tag) | Event::Empty(tag) => return Some(tag.local_name().as_ref().to_lowercase()),
            Event::Eof => return None,
            _ => {}
        }
    }
}

/// `text` with XML's own entities replaced, or as it is if it has others.
pub fn unescaped(text: &str) -> std::borrow::Cow<'_, str> {
    unescape(text).unwrap_or(text.into())
}
