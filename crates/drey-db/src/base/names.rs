//! Names of collections, and dotted paths of fields.

pub(crate) const NAME_BYTES: usize = 64;

pub(crate) fn is_valid_name(name: &str) -> bool {
    (1..=NAME_BYTES).contains(&name.len())
        && !name.starts_with('_')
        && name.chars().all(|c| c.is_alphanumeric() || c == '-' || c == '_')
}

/// A short stand-in for long names (128-bit FNV-1a). Stored names hold it, so it must never change.
pub(crate) fn digest(bytes: &[u8]) -> u128 {
    const START: u128 = 0x6c62_272e_07bb_0142_62b8_2175_6295_c58d;
    const PRIME: u128 = 1 << 88 | 0x13b;
    bytes.iter().fold(START, |hash, byte| (hash ^ u128::from(*byte)).wrapping_mul(PRIME))
}

/// An object with a longer path is compared as a whole, since the path would be repeated for each of its fields.
pub(crate) const LONGEST_PATH: usize = 1024;

/// Appends `name` to the dotted path `prefix`. Either may be empty.
pub fn join(prefix: &str, name: &str) -> String {
    [prefix, name].into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(".")
}

/// Settings that every program on the database shares, a document for each.
pub(crate) const SETTINGS: &str = "_settings";
