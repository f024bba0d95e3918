//! One field of a kind of record.

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    Text,
    /// Digits, which people type with marks between them.
    Number,
    Imei,
}

#[derive(Clone, Copy)]
pub(crate) struct Field {
    pub label: &'static str,
    pub help: &'static str,
    pub is_key: bool,
    pub is_fixed: bool,
    pub is_name: bool,
    pub is_checked: bool,
    pub default: &'static str,
    pub choices: &'static [&'static str],
    pub form: Form,
    /// Its value is any number of [items](items_of).
    pub is_list: bool,
    /// Its value is a JSON object.
    pub is_document: bool,
    /// It says where a number's calls go.
    pub is_route: bool,
    /// The product moves it on by itself.
    pub is_state: bool,
    /// What a record has that shows no value for it.
    pub unset: &'static str,
}

pub(crate) const fn field(label: &'static str, help: &'static str) -> Field {
    Field {
        label,
        help,
        is_key: false,
        is_fixed: false,
        is_name: false,
        is_checked: false,
        default: "",
        choices: &[],
        form: Form::Text,
        is_list: false,
        is_document: false,
        is_route: false,
        is_state: false,
        unset: "",
    }
}

impl Field {
    pub const fn key(self) -> Self {
        Self { is_key: true, ..self }
    }

    /// It can be given only when its record is added.
    pub const fn fixed(self) -> Self {
        Self { is_fixed: true, ..self }
    }

    /// Any one such field is enough to name its record.
    pub const fn name(self) -> Self {
        Self { is_name: true, ..self }
    }

    /// A delete may give it too, and the record must then have that value.
    pub const fn checked(self) -> Self {
        Self { is_checked: true, ..self }
    }

    /// For a key that may be left out.
    pub const fn or(self, default: &'static str) -> Self {
        Self { default, ..self }
    }

    pub const fn form(self, form: Form) -> Self {
        Self { form, ..self }
    }

    pub const fn list(self) -> Self {
        Self { is_list: true, ..self }
    }

    pub const fn document(self) -> Self {
        Self { is_document: true, ..self }
    }

    pub const fn route(self) -> Self {
        Self { is_route: true, ..self }
    }

    pub const fn state(self) -> Self {
        Self { is_state: true, ..self }
    }

    pub const fn unset(self, unset: &'static str) -> Self {
        Self { unset, ..self }
    }

    pub fn takes_json(&self) -> bool {
        self.is_list || self.is_document
    }

    /// In any letter case, and with or without `_` and `-`.
    pub fn is_named(&self, name: &str) -> bool {
        fn letters(text: &str) -> impl Iterator<Item = u8> {
            text.bytes().filter(|it| !b"_-".contains(it)).map(|it| it.to_ascii_lowercase())
        }
        letters(name).eq(letters(self.label))
    }

    /// Whether two values are plainly the same. Others may yet turn out to be.
    pub fn is_same(&self, one: &str, other: &str) -> bool {
        let [one, other] = [one, other].map(|it| if it.is_empty() { self.unset } else { it });
        let has_all = |all, of| {
            let all = items_of(all);
            items_of(of).iter().all(|item| all.contains(item))
        };
        one == other
            || (self.is_list && has_all(one, other) && has_all(other, one))
            || ((self.is_route || !self.choices.is_empty())
                && one.eq_ignore_ascii_case(other)
                && (!self.is_route || one.bytes().all(|byte| byte.is_ascii_hexdigit())))
    }

    pub const fn of(self, choices: &'static [&'static str]) -> Self {
        Self { choices, ..self }
    }
}

/// A list has spaces between its items, or is a JSON array where that would not tell them apart.
pub(crate) fn items_of(list: &str) -> Vec<String> {
    let array = list.starts_with('[').then(|| serde_json::from_str(list).ok()).flatten();
    array.unwrap_or_else(|| list.split_whitespace().map(Into::into).collect())
}

pub(crate) fn list_of(items: &[String]) -> String {
    let text = items.join(" ");
    if items_of(&text) == items { text } else { serde_json::json!(items).to_string() }
}
