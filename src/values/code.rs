//! Enums of a protocol's numbered results.

/// A result that a protocol gives as a number.
pub(crate) trait Numbered: Copy {
    fn number(self) -> u32;
    fn name(self) -> &'static str;
}

/// Declares a protocol's `Code`.
macro_rules! codes {
    ($($variant:ident = $number:literal $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Code {
            $($variant = $number,)*
        }

        impl Code {
            #[allow(dead_code, reason = "only some protocols have a client here")]
            pub fn from_number(number: u32) -> Option<Self> {
                match number {
                    $($number => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }

        impl $crate::values::Numbered for Code {
            fn number(self) -> u32 {
                self as u32
            }

            fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

pub(crate) use codes;
