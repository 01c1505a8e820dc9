//! Names of collections, and dotted paths of fields.

pub(crate) const MAX_NAME_BYTES: usize = 64;

pub(crate) fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len())
        && !name.starts_with('_')
        && name.chars().all(|c| c.is_alphanumeric() || c == '-' || c == '_')
}

/// Hashes a long name (128-bit FNV-1a). Stored names contain the result, so this must never change.
pub(crate) fn digest(bytes: &[u8]) -> u128 {
    const START: u128 = 0x6c62_272e_07bb_0142_62b8_2175_6295_c58d;
    const PRIME: u128 = 1 << 88 | 0x13b;
    bytes.iter().fold(START, |hash, byte| (hash ^ u128::from(*byte)).wrapping_mul(PRIME))
}

/// An object with a longer path is compared as a whole, since the path would be repeated for each of its fields.
pub(crate) const MAX_PATH_BYTES: usize = 1024;

/// Appends `name` to the dotted path `prefix`. Either may be empty.
pub fn join(prefix: &str, name: &str) -> String {
    [prefix, name].into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(".")
}

/// The collection of settings that all programs on the database share, with one document for each setting.
pub(crate) const SETTINGS: &str = "_settings";
