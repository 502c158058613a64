//! Enumerations that people type as words, and that are stored as one byte.

/// Declares an enumeration with each variant's stored code, its name and other accepted spellings.
macro_rules! words {
    (
        $(#[$meta:meta])*
        pub enum $name:ident ($what:literal) {
            $($(#[$doc:meta])* $variant:ident = $code:literal, $word:literal $(| $alias:literal)*;)+
        }
    ) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        #[derive(serde::Serialize, schemars::JsonSchema)]
        $(#[$meta])*
        #[non_exhaustive]
        pub enum $name {
            $($(#[$doc])* #[serde(rename = $word)] $variant,)+
        }

        impl $name {
            /// The name that the API and exported files use.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::Invalid;

            fn from_str(typed: &str) -> Result<Self, Self::Err> {
                let folded = $crate::text::fold(typed);
                $(if [$word $(, $alias)*].iter().any(|word| $crate::text::fold(word) == folded) {
                    return Ok(Self::$variant);
                })+
                let (typed, choices) = ($crate::text::quote(typed), [$($word),+].join(", "));
                Err($crate::error::invalid!("{typed} is not {}: use one of {choices}", $what))
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl $crate::slots::Value for $name {
            fn encode(&self) -> Vec<u8> {
                match self {
                    $(Self::$variant => vec![$code],)+
                }
            }

            fn decode(bytes: &[u8]) -> Option<Self> {
                match bytes.first()? {
                    $($code => Some(Self::$variant),)+
                    _ => None,
                }
            }
        }
    };
}
pub(crate) use words;
