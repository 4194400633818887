//! Enums whose values users write as words, in arguments and in tables.

/// Defines such an enum. The literal is the name of the argument, for errors.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident, $what:literal: $($variant:ident $word:literal),*) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum $name { $($variant),* }

        impl $name {
            /// The word for each value.
            pub const WORDS: &[&str] = &[$($word),*];

            /// The word for this value.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word),* }
            }

            /// Reads a word in any case. The error lists the choices.
            pub fn parse(text: &str) -> anyhow::Result<Self> {
                let choices = || Self::WORDS.join(", ");
                match text.trim().to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)*
                    "" => anyhow::bail!("{0} is missing; give {0} := one of {1}", $what, choices()),
                    _ => anyhow::bail!("{} must be one of {}, not {}", $what, choices(), $crate::atproto::excerpt(text)),
                }
            }
        }
    };
}
pub(crate) use words;
