//! How the configuration's tables are declared.

/// Defines a table with kebab-case keys, which refuses all others.
#[macro_export]
macro_rules! table {
    ($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty,)* }) => {
        #[derive(serde::Deserialize)]
        $(#[$meta])*
        #[serde(rename_all = "kebab-case", deny_unknown_fields, expecting = "a table")]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type,)*
        }
    };
    // A table that also holds a security association.
    (keyed $name:ident { $($fields:tt)* }) => {
        table!($name {
            $($fields)*
            spi: Spanned<u32>,
            algorithm: Option<Text<Algorithm>>,
            key: Option<Spanned<Secret>>,
            key_file: Option<Spanned<String>>,
        });

        impl Keyed for $name {
            fn keying(&self) -> Keying<'_> {
                let algorithm = self.algorithm.map(|algorithm| algorithm.0).unwrap_or_default();
                Keying { spi: &self.spi, algorithm, key: self.key.as_ref(), key_file: self.key_file.as_ref() }
            }
        }
    };
}
