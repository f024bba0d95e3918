//! Enums whose values are words of a protocol or a setting.

/// A closed list of words. Positions are stored on disk, so new words go at the end.
pub(crate) trait Keyword: Copy + PartialEq + 'static {
    const ALL: &'static [Self];
    const WORDS: &'static [&'static str];

    fn position(self) -> usize;

    fn at(position: usize) -> Option<Self> {
        Self::ALL.get(position).copied()
    }

    fn word(self) -> &'static str {
        Self::WORDS[self.position()]
    }

    fn from_word(word: &str) -> Option<Self> {
        Self::at(Self::WORDS.iter().position(|known| known.eq_ignore_ascii_case(word))?)
    }

    /// The value of an option that a caller may leave empty, to get the first.
    fn from_option(option: &str, word: &str) -> Result<Self, String> {
        let value = if word.is_empty() { Self::at(0) } else { Self::from_word(word) };
        value.ok_or_else(|| {
            format!("the {option} {word:?} is not one of {}", Self::WORDS.join(", "))
        })
    }
}

impl Keyword for bool {
    const ALL: &'static [Self] = &[false, true];
    const WORDS: &'static [&'static str] = &["no", "yes"];

    fn position(self) -> usize {
        self.into()
    }
}

/// Declares a [`Keyword`] enum. The first word is its default.
macro_rules! keywords {
    ($(#[$doc:meta])* $name:ident { $first:ident = $first_word:literal $(, $variant:ident = $word:literal)* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) enum $name {
            #[default]
            $first,
            $($variant),*
        }

        impl $crate::values::Keyword for $name {
            const ALL: &'static [Self] = &[Self::$first, $(Self::$variant),*];
            const WORDS: &'static [&'static str] = &[$first_word, $($word),*];

            fn position(self) -> usize {
                self as usize
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str($crate::values::Keyword::word(*self))
            }
        }
    };
}

pub(crate) use keywords;
