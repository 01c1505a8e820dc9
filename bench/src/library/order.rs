//! The documents of [`data`](crate::data), as structs.

use drey::{Embed, Model};
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::Result;

pub const SHOPS: u32 = 100;

#[derive(Clone, Model, Serialize, Deserialize)]
#[drey(collection = "orders")]
pub struct Order {
    #[serde(rename = "_id")]
    pub id: String,
    pub first: u32,
    pub status: String,
    customer: Customer,
    address: Address,
    summary: String,
    tags: Vec<String>,
    pub middle: u32,
    pub shop: u32,
    items: Vec<Item>,
    note: String,
    coupon: Option<String>,
    pub last: u32,
}

#[derive(Clone, Embed, Serialize, Deserialize)]
struct Customer {
    name: String,
    email: String,
    vip: bool,
}

#[derive(Clone, Embed, Serialize, Deserialize)]
struct Address {
    street: String,
    city: String,
    zip: String,
}

#[derive(Clone, Embed, Serialize, Deserialize)]
struct Item {
    sku: String,
    name: String,
    price: f64,
    qty: u32,
}

/// As long as a ULID, and rising like one.
pub fn id(number: usize) -> String {
    format!("O{number:025}")
}

/// The same number always gives the same order.
pub fn order(number: usize) -> Result<Order> {
    let mut random = Rng::with_seed(number as u64);
    let mut document = crate::data::document(&mut random);
    (document["_id"], document["shop"]) = (id(number).into(), random.u32(..SHOPS).into());
    Ok(serde_json::from_value(document)?)
}

pub fn orders(numbers: std::ops::Range<usize>) -> Result<Vec<Order>> {
    numbers.map(order).collect()
}

/// An order with the revision and the times that Drey would add, so that both sides store as much.
pub fn stored(order: &Order, rev: i64) -> Result<String> {
    let mut text = serde_json::to_string(order)?;
    text.pop();
    Ok(format!(r#"{text},"_rev":{rev},"_created_at":"{TIME}","_updated_at":"{TIME}"}}"#))
}

pub const TIME: &str = "2026-01-01T00:00:00.000000Z";
