//! A passkey's device, whose key can be kept beside a fixture, as a browser's cannot.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use data_encoding::BASE64URL_NOPAD;
use serde_json::{Value, json};

const CREDENTIAL: &[u8; 16] = b"a fixture's key.";
/// The flags for a holder who is present and checked, and for data with a key in it.
const CHECKED: u8 = 0x05;
const WITH_KEY: u8 = 0x40;

fn key() -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[7; 32]).unwrap()
}

fn text(bytes: &[u8]) -> String {
    BASE64URL_NOPAD.encode(bytes)
}

fn device_data(flags: u8) -> Vec<u8> {
    [digest(&SHA256, b"drey.test").as_ref(), &[flags, 0, 0, 0, 0]].concat()
}

fn client_data(ceremony: &str, asked: &Value) -> Vec<u8> {
    let challenge = &asked["publicKey"]["challenge"];
    json!({"type": ceremony, "challenge": challenge, "origin": super::ORIGIN}).to_string().into_bytes()
}

fn answer(asked: &Value, response: Value) -> Value {
    let id = text(CREDENTIAL);
    let credential = json!({"id": id, "rawId": id, "type": "public-key", "response": response});
    json!({"ticket": asked["ticket"], "credential": credential})
}

pub fn register(asked: &Value) -> Value {
    // In CBOR: an octet key pair, for EdDSA on Ed25519.
    let public = [&b"\xa4\x01\x01\x03\x27\x20\x06\x21\x58\x20"[..], key().public_key().as_ref()].concat();
    let data = [&device_data(CHECKED | WITH_KEY)[..], &[0; 16], &[0, 16], CREDENTIAL, &public].concat();
    let head = b"\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData\x58";
    let attestation = text(&[&head[..], &[data.len() as u8], &data].concat());
    let client = text(&client_data("webauthn.create", asked));
    answer(asked, json!({"attestationObject": attestation, "clientDataJSON": client}))
}

pub fn sign_in(asked: &Value, handle: &Value) -> Value {
    let (data, client) = (device_data(CHECKED), client_data("webauthn.get", asked));
    let signature = key().sign(&[&data, digest(&SHA256, &client).as_ref()].concat());
    let [data, client, signature] = [&data, &client, signature.as_ref()].map(text);
    answer(
        asked,
        json!({"authenticatorData": data, "clientDataJSON": client, "signature": signature, "userHandle": handle}),
    )
}
