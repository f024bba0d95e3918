//! The columns, tables and filters that a template names, found before any row is read.

#[derive(PartialEq)]
pub(super) enum Token {
    Word(String),
    Text(String),
    Mark(char),
}

/// What stands between `{{` and `}}`, and between `{%` and `%}`. The template is known to be valid.
pub(super) fn code_in(template: &str) -> Vec<Token> {
    let (mut tokens, mut rest, mut is_code) = (Vec::new(), template.chars().peekable(), false);
    let is_of_word = |it: &char| it.is_alphanumeric() || *it == '_';
    while let Some(first) = rest.next() {
        match first {
            '{' if !is_code => is_code = rest.next_if(|it| ['{', '%'].contains(it)).is_some(),
            _ if !is_code || first.is_whitespace() => {}
            '}' | '%' if rest.next_if_eq(&'}').is_some() => {
                is_code = false;
                tokens.push(Token::Mark('}'));
            }
            '"' | '\'' => {
                let mut text = String::new();
                while let Some(next) = rest.next().filter(|it| *it != first) {
                    text.extend(if next == '\\' { rest.next() } else { Some(next) });
                }
                tokens.push(Token::Text(text));
            }
            _ if is_of_word(&first) => {
                let word =
                    [first].into_iter().chain(std::iter::from_fn(|| rest.next_if(is_of_word)));
                tokens.push(Token::Word(word.collect()));
            }
            mark => tokens.push(Token::Mark(mark)),
        }
    }
    tokens
}

pub(super) fn has_word(code: &[Token], wanted: &str) -> bool {
    code.iter().any(|token| matches!(token, Token::Word(word) if word == wanted))
}

/// Each `NAME` in `object.NAME` and `object['NAME']`.
pub(super) fn members<'a>(code: &'a [Token], object: &'a str) -> impl Iterator<Item = String> + 'a {
    use Token::{Mark, Text, Word};
    (0..code.len()).filter(|place| *place == 0 || code[place - 1] != Mark('.')).filter_map(
        move |place| match &code[place..] {
            [_, _, _, Mark('('), ..] => None,
            [Word(word), Mark('.'), Word(name), ..]
            | [Word(word), Mark('['), Text(name), Mark(']'), ..]
                if word == object =>
            {
                Some(name.clone())
            }
            _ => None,
        },
    )
}

pub(super) fn filters(code: &[Token]) -> impl Iterator<Item = &str> {
    code.windows(2).filter_map(|pair| match pair {
        [Token::Mark('|'), Token::Word(name)] => Some(&**name),
        _ => None,
    })
}

/// What each cell is compared with as it stands, where that is a bare word or number.
pub(super) fn compared_with(code: &[Token]) -> impl Iterator<Item = &str> {
    use Token::{Mark, Word};
    (0..code.len()).filter_map(|place| {
        let rest = match &code[place..] {
            [Word(name), Mark('.'), Word(_), rest @ ..]
            | [Word(name), Mark('['), _, Mark(']'), rest @ ..]
                if name == "row" || name == "cell" =>
            {
                rest
            }
            _ => return None,
        };
        let marks = rest.iter().take_while(|it| matches!(it, Mark('=' | '!' | '<' | '>'))).count();
        match &rest[marks..] {
            [_, Mark('|' | '~' | '.' | '['), ..] => None,
            [Word(other), ..] if marks > 0 => Some(&**other),
            _ => None,
        }
    })
}
