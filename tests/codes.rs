//! An authenticator app.

use std::time::SystemTime;

use aws_lc_rs::hmac;

pub fn code_at(secret: &str, seconds: u64) -> String {
    let secret = data_encoding::BASE32_NOPAD.decode(secret.as_bytes()).unwrap();
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &secret);
    let tag = hmac::sign(&key, &(seconds / 30).to_be_bytes()).as_ref().to_vec();
    let number = u32::from_be_bytes(tag[usize::from(tag[19] % 16)..][..4].try_into().unwrap());
    format!("{:06}", number % (1 << 31) % 1_000_000)
}

/// What an app shows so many seconds from now.
pub fn code(secret: &str, ahead: u64) -> String {
    code_at(secret, SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + ahead)
}
