//! The rules of XML 1.0 and its namespaces that the reader does not apply itself.

use quick_xml::XmlVersion;
use quick_xml::events::{BytesStart, Event};

const XML: &str = "http://www.w3.org/XML/1998/namespace";
const XMLNS: &str = "http://www.w3.org/2000/xmlns/";
const SPACES: [char; 4] = [' ', '\t', '\r', '\n'];

/// It is shown each event of one document.
#[derive(Default)]
pub(super) struct Rules {
    has_begun: bool,
    /// For each open element, the prefixes that it binds and their namespaces.
    scopes: Vec<Vec<(String, String)>>,
}

fn unless(condition: bool, why: impl ToString) -> Result<(), String> {
    if condition { Ok(()) } else { Err(why.to_string()) }
}

/// A name without a colon. The editions of XML differ on symbols and on rare scripts, so it has neither.
pub(super) fn is_name(name: &str) -> bool {
    let is_mark = |it: char| matches!(it, '-' | '.' | '·' | '\u{300}'..='\u{345}');
    let is_letter = |it: char| match it {
        'ª' | 'µ' | 'º' | '\u{2000}'..='\u{3040}' | '\u{d7a4}'.. => false,
        _ => it == '_' || (it.is_alphabetic() && !is_mark(it)),
    };
    let is_digit =
        |it: char| it.is_ascii_digit() || matches!(it, '\u{660}'..='\u{f29}' if it.is_numeric());
    name.starts_with(is_letter)
        && name.chars().all(|it| is_letter(it) || is_digit(it) || is_mark(it))
}

/// Its prefix, which may be empty, and the rest.
fn parts(name: &str) -> Result<(&str, &str), String> {
    unless(name.splitn(2, ':').all(is_name), format_args!("{name:?} is not a name"))?;
    Ok(name.split_once(':').unwrap_or(("", name)))
}

fn check_spacing(tag: &BytesStart) -> Result<(), String> {
    let mut rest = tag.attributes_raw();
    while let Some(start) = rest.find(['"', '\'']) {
        let (quote, value) = rest[start..].split_at(1);
        rest = value.split_once(quote).map_or("", |(_, rest)| rest);
        unless(
            rest.is_empty() || rest.starts_with(SPACES),
            format_args!("the attributes of <{}> have no space between them", tag.name().0),
        )?;
    }
    Ok(())
}

/// `text` is all that stands between `<?` and `?>`.
fn check_declaration(text: &str) -> Result<(), String> {
    let tag = BytesStart::from_content(text, "xml".len());
    check_spacing(&tag)?;
    let (mut names, mut is_valid) = (Vec::new(), true);
    for attribute in tag.attributes() {
        let attribute = attribute.map_err(|error| error.to_string())?;
        let (name, value) = (attribute.key.0, &*attribute.value);
        let is_word = value.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-".contains(&it));
        is_valid &= match name {
            "version" => value
                .strip_prefix("1.")
                .is_some_and(|it| !it.is_empty() && it.bytes().all(|it| it.is_ascii_digit())),
            "encoding" => is_word && value.starts_with(|it: char| it.is_ascii_alphabetic()),
            _ => ["yes", "no"].contains(&value),
        };
        names.push(name);
    }
    let is_in_order = matches!(
        names[..],
        ["version"]
            | ["version", "encoding" | "standalone"]
            | ["version", "encoding", "standalone"]
    );
    unless(is_valid && is_in_order, format_args!("<?{text}?> is not a declaration"))
}

impl Rules {
    pub fn check(&mut self, event: &Event) -> Result<(), String> {
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        let (is_inside, outside) = (!self.scopes.is_empty(), "it has text outside its root");
        match event {
            Event::Start(tag) => self.open(tag),
            Event::End(_) => {
                self.scopes.pop();
                Ok(())
            }
            Event::Text(text) if is_inside => {
                unless(!text.contains("]]>"), "its text has ]]>, which is written as ]]&gt;")
            }
            Event::Text(text) => unless(text.trim_matches(SPACES).is_empty(), outside),
            Event::CData(_) | Event::GeneralRef(_) => unless(is_inside, outside),
            Event::Decl(text) if is_first => check_declaration(text),
            Event::Decl(_) => Err("its declaration is not at its start".into()),
            Event::PI(instruction) => {
                let target = instruction.target();
                unless(
                    is_name(target) && !target.eq_ignore_ascii_case("xml"),
                    format_args!("{target:?} cannot name a processing instruction"),
                )
            }
            _ => Ok(()),
        }
    }

    fn open(&mut self, tag: &BytesStart) -> Result<(), String> {
        check_spacing(tag)?;
        let (mut scope, mut prefixed) = (Vec::new(), Vec::new());
        // The reader looks for names that are the very same.
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute.map_err(|error| error.to_string())?;
            let prefix = match parts(attribute.key.0)? {
                ("", "xmlns") => "",
                ("xmlns", prefix) => prefix,
                ("", _) => continue,
                name => {
                    prefixed.push(name);
                    continue;
                }
            };
            let namespace = attribute.normalized_value(XmlVersion::Implicit1_0);
            let namespace = namespace.map_err(|error| error.to_string())?;
            let is_allowed = (prefix == "xml") == (namespace == XML)
                && prefix != "xmlns"
                && namespace != XMLNS
                && (prefix.is_empty() || !namespace.is_empty());
            unless(is_allowed, format_args!("{} cannot be {namespace:?}", attribute.key.0))?;
            scope.push((prefix.into(), namespace.into()));
        }
        self.scopes.push(scope);
        if let (prefix, _) = parts(tag.name().0)?
            && !prefix.is_empty()
        {
            self.namespace(prefix)?;
        }
        let in_full = |(prefix, name)| self.namespace(prefix).map(|namespace| (namespace, name));
        let mut names = prefixed.into_iter().map(in_full).collect::<Result<Vec<_>, _>>()?;
        names.sort_unstable();
        match names.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => Err(format!("the attribute {} is given twice", pair[0].1)),
            None => Ok(()),
        }
    }

    fn namespace(&self, prefix: &str) -> Result<&str, String> {
        let bound = self.scopes.iter().rev().flatten().find(|(own, _)| own == prefix);
        let namespace = bound.map(|(_, it)| it.as_str()).or((prefix == "xml").then_some(XML));
        namespace.ok_or_else(|| format!("no xmlns:{prefix} binds the prefix {prefix}"))
    }
}

#[cfg(test)]
mod tests {
    use crate::text::xml::Element;

    #[test]
    fn what_is_well_formed_is_read() {
        for document in [
            "<?xml version='1.0' encoding=\"UTF-8\" standalone='no' ?><!-- a --><a/><?b c?> ",
            "<p:a xmlns:p='u' xmlns:q='v' p:b='1' q:b='2' b='\"' xml:lang='en'><p:c/></p:a>",
            "<a xmlns='u'><b xmlns=''/><?xml-stylesheet c?></a >",
            "<a xmlns:xml='http://www.w3.org/XML/1998/namespace'/>",
            "<é·1 b = ']]>'>]]&gt;]] >&#x10FFFF;<![CDATA[<&]]><!----></é·1>",
        ] {
            assert_eq!(Element::parse_strictly(document).err().map(|it| it.why), None);
        }
    }

    #[test]
    fn what_is_not_is_refused_with_its_cause() {
        for (document, why) in [
            ("<p:a/>", "no xmlns:p"),
            ("<a p:b=''/>", "no xmlns:p"),
            ("<a><b xmlns:p='u'/><p:b/></a>", "no xmlns:p"),
            ("<a xmlns:p=''/>", "xmlns:p cannot be"),
            ("<a xmlns:xml='u'/>", "xmlns:xml cannot be"),
            ("<a xmlns:xmlns='u'/>", "xmlns:xmlns cannot be"),
            ("<a xmlns='http://www.w3.org/2000/xmlns/'/>", "xmlns cannot be"),
            ("<a b='1'c='2'/>", "no space"),
            ("<a b='1' b='2'/>", "duplicated"),
            ("<a xmlns:p='u' xmlns:q='&#117;' p:b='' q:b=''/>", "given twice"),
            ("<:a/>", "not a name"),
            ("<p:q:a xmlns:p='u'/>", "not a name"),
            ("<a xmlns:p='u' p:1=''/>", "not a name"),
            ("<a²/>", "not a name"),
            ("<a>]]></a>", "]]>"),
            ("<a>&#0;</a>", "0x0"),
            ("<a>&#xFFFE;</a>", "not known"),
            ("<a>\u{c}</a>", "no character"),
            ("<a><!-- b ---></a>", "--"),
            ("<a><?xml version='1.0'?></a>", "not at its start"),
            ("<a><?XML b?></a>", "cannot name"),
            ("<a><? b?></a>", "cannot name"),
            ("<?xml encoding='UTF-8'?><a/>", "not a declaration"),
            ("<a/>&#32;", "outside"),
            ("<![CDATA[]]><a/>", "outside"),
            ("<a/>\u{a0}", "outside"),
        ] {
            let error = Element::parse_strictly(document).unwrap_err().why;
            assert!(error.contains(why), "{document}: {error}");
        }
    }
}
