//! Taking passwords out of text that is about to be kept or shown.
//!
//! It is done where text leaves: in the log, the error log, the command log, alarms and error messages.
//! So code that quotes what it has refused need not think of it. An address that is malformed has no
//! certain end, and then too much is hidden rather than too little.

use std::borrow::Cow;
use std::ops::Range;

pub(crate) const HIDDEN: &str = "(hidden)";
/// Stands for a password where a message shows the form of an address.
const PLACEHOLDER: &str = "PASSWORD";
const WORDS: [&str; 5] = ["password", "passwd", "pwd", "secret", "token"];
/// In these, what lies between the colon and the `@` is a subscriber.
const SCHEMES_OF_USERS: [&str; 4] = ["sip", "sips", "tel", "mailto"];
/// No secret is looked for further from where it would start.
const REACH_BYTES: usize = 2048;

fn ends_word(character: char) -> bool {
    character.is_whitespace() || "\"<>".contains(character)
}

fn up_to(text: &str, is_end: impl Fn(char) -> bool) -> &str {
    let start = &text[..text.find(is_end).unwrap_or(text.len())];
    // It would escape the quote that follows.
    start.trim_end_matches('\\')
}

/// `rest` is what follows `://`.
fn in_url(rest: &str, is_http: bool) -> Option<Range<usize>> {
    let authority = up_to(rest, |it| ends_word(it) || "/[".contains(it));
    let Some(colon) = authority.find(':') else {
        // Over HTTP a name by itself is a token.
        return Some(0..authority.rfind('@').filter(|_| is_http)?);
    };
    let after = &rest[colon + 1..];
    let port =
        up_to(after, |it| ends_word(it) || "/,;)'".contains(it)).trim_end_matches([':', '.']);
    let is_port = port.bytes().all(|it| it.is_ascii_digit());
    let length = match (is_port, authority[..colon].contains('@')) {
        (true, true) => return None,
        (true, false) if is_http => up_to(after, ends_word).rfind('@')?,
        (true, false) => after.rfind('@')?,
        (false, _) => after.rfind('@').unwrap_or(port.len()),
    };
    Some(colon + 1..colon + 1 + length)
}

/// What is secret in `rest`, which follows `before` and the `mark`.
fn secret_after(before: &str, mark: &str, rest: &str) -> Option<Range<usize>> {
    let word = before.rsplit(|it: char| !it.is_ascii_alphanumeric()).next()?.to_ascii_lowercase();
    let is_named = |name: &str| WORDS.iter().any(|it| name.ends_with(it));
    match mark {
        ":" if rest.starts_with("//") => {
            in_url(&rest[2..], word.starts_with("http")).map(|it| it.start + 2..it.end + 2)
        }
        // USER:PASSWORD@HOST, but not a port and a path, nor an attribute in XPath.
        ":" if rest.contains('@') && !SCHEMES_OF_USERS.contains(&&*word) => {
            let password = &rest[..up_to(rest, ends_word).rfind('@')?];
            let is_port = |it: &str| it.bytes().all(|it| it.is_ascii_digit());
            let has_user = before.rsplit(ends_word).next()?.contains('@');
            let is_path = has_user && password.split_once('/').is_some_and(|it| is_port(it.0));
            (!is_path && !password.ends_with('[')).then_some(0..password.len())
        }
        "=" if is_named(&word) => {
            let value = rest.trim_start_matches(['\\', '"', '\'']);
            let start = rest.len() - value.len();
            let is_end = |it: char| it == '"' || start == 0 && (it == '&' || it.is_whitespace());
            Some(start..start + up_to(value, is_end).len())
        }
        ">" => {
            let name = up_to(before.rsplit_once('<')?.1, ends_word).to_ascii_lowercase();
            let is_secret = !name.starts_with('/') && name.ends_with(WORDS[0]);
            is_secret.then(|| 0..up_to(rest, |it| "<\"".contains(it)).len())
        }
        _ => None,
    }
}

pub(crate) fn hide(text: &str) -> Cow<'_, str> {
    let (mut shown, mut done) = (String::new(), 0);
    for (at, mark) in text.match_indices([':', '=', '>']) {
        if at < done {
            continue;
        }
        let before = &text[text.ceil_char_boundary(at.saturating_sub(REACH_BYTES))..at];
        let rest = &text[at + 1..text.floor_char_boundary(at + REACH_BYTES)];
        let rest = rest.split('\n').next().unwrap_or_default();
        if let Some(secret) = secret_after(before, mark, rest).filter(|it| !it.is_empty()) {
            let is_form = rest[secret.clone()] == *PLACEHOLDER;
            shown.extend([
                &text[done..at + 1 + secret.start],
                if is_form { PLACEHOLDER } else { HIDDEN },
            ]);
            done = at + 1 + secret.end;
        }
    }
    if done == 0 { text.into() } else { (shown + &text[done..]).into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_hidden_however_its_address_is_written() {
        for form in [
            "watch add w sftp://feed:{}@files.example.net/in",
            "SFTP://feed@example.net:{}@[2001:db8::1]:22/in",
            r#"{"message":"cannot use \"mysql://pdba:{}@db/sds\"","level":"WARN"}"#,
        ] {
            for password in ["sesame", "se/sa:me", "12@34", "open sesame", "a\"<b>[", "é://#?"] {
                assert_eq!(hide(&form.replace("{}", password)), form.replace("{}", HIDDEN));
            }
        }
        for (form, password) in [
            ("sftp://feed:{}@host", "12/34"),
            ("sftp://feed:{}@host", "12 34"),
            ("sftp://feed:{}/in", "sesame"),
            ("cannot list /home/feed:{}@host/in: no such file", "se/same"),
            ("relay_to feed:{}@host", "1234"),
            ("https://{}@nrf.example.net", "sesame"),
            ("mysql://db/sds?Password={}&user=pdba", "sesame"),
            (r#"<login password="{}" name="a"/>"#, "open sesame"),
            (r#"<wsse:Password Type="text">{}</wsse:Password><a>"#, "sesame"),
        ] {
            assert_eq!(hide(&form.replace("{}", password)), form.replace("{}", HIDDEN));
        }
    }

    #[test]
    fn what_only_looks_like_one_is_left() {
        for text in [
            "cannot write to sftp://feed@files.example.net:2222/in@east: it is full",
            "sftp://feed@[2001:db8::1]:22/in",
            "the NRF at http://nrf.example.net:7777: ask ops@example.net",
            "write sftp://USER@HOST[:PORT]/PATH",
            "write mysql://USER:PASSWORD@HOST:PORT/NAME",
            "sip:alice@example.net <sds:nai>bob@example.net</sds:nai> /a:row[@name='b']",
            r#"{"time":"2026-12-20T03:00:00Z","user":"ops@example.net"}"#,
        ] {
            assert_eq!(hide(text), text);
        }
    }
}
