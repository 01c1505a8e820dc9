//! Input that is nearly right, for the parsers that Drey has of its own.

mod cursors;
mod imports;
mod queries;
mod wamp;

use drey::Result;
use serde_json::{Value, json};

use crate::random::Random;

/// Runs `case` for each seed, and names the one that fails.
pub async fn each_seed(default: u64, mut case: impl AsyncFnMut(&mut Random) -> Result<()>) -> Result<()> {
    struct Running(u64);

    impl Drop for Running {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("to repeat this: DREY_TEST_SEED={} DREY_TEST_OPERATIONS=1", self.0);
            }
        }
    }

    for seed in crate::seeds(default) {
        let _running = Running(seed);
        case(&mut Random::new(seed)).await.unwrap();
    }
    Ok(())
}

const PIECES: &[&[u8]] = &[
    b"\"",
    b"\\",
    b"{",
    b"}",
    b"[",
    b"]",
    b",",
    b";",
    b":",
    b".",
    b"-",
    b"\n",
    b"\r",
    b"\t",
    b" ",
    b"\0",
    b"\xff",
    b"\xc3",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"\\u0000",
    b"\\ud800",
    b"1e999",
    b"99999999999999999999",
    b"null",
    b"(",
    b")",
    b"*",
    b"$",
    b"/",
    b"T",
    b"+",
    b"\xf0\x9f\x98\x80",
    b"\xc3\xa9",
    b"\xff\xff\xff\xff",
    b"0",
];

pub fn mutate_bytes(bytes: &[u8], random: &mut Random) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.pick(&[1, 1, 1, 2, 4]) {
        let at = random.below(bytes.len() + 1);
        let end = bytes.len().min(at + random.pick(&[0, 1, 1, 2, 8]));
        let new = match random.below(8) {
            0 => {
                bytes.truncate(at);
                continue;
            }
            1 => Vec::new(),
            2 => vec![random.0.u8(..)],
            3 => bytes[at..end].iter().map(|byte| byte ^ (1 << random.below(8))).collect(),
            4 => bytes[random.below(at + 1)..end].repeat(2),
            _ => random.pick(PIECES).repeat(random.pick(&[1, 1, 1, 2, 150])),
        };
        bytes.splice(at..end, new);
    }
    bytes
}

pub fn mutate_text(text: &str, random: &mut Random) -> String {
    String::from_utf8_lossy(&mutate_bytes(text.as_bytes(), random)).into_owned()
}

const NAMES: &str = "$eq $ne $gt $lte $in $nin $exists $type $regex $options $mod $all $size $elemMatch $not $and $or $nor \
    $expr $date $set $unset $inc $mul $min $max $rename $push $each $slice $addToSet $pop $pull $match $unwind $group $sort \
    $skip $limit $project $count $lookup $sum $avg $first $add $divide $concat $cond $literal _id _rev a a.0 a..b $ $$a $a \
    a.18446744073709551616 o.x.0 type items properties $ref pattern link";

/// Changes one place of the tree.
pub fn mutate_value(value: &mut Value, random: &mut Random) {
    let name = random.pick(&Vec::from_iter(NAMES.split(' ')));
    match value {
        Value::Array(elements) if !elements.is_empty() && !random.one_in(5) => {
            let at = random.below(elements.len());
            match random.below(8) {
                0 => drop(elements.remove(at)),
                1 => elements.push(elements[at].clone()),
                _ => mutate_value(&mut elements[at], random),
            }
        }
        Value::Object(fields) if !fields.is_empty() && !random.one_in(5) => {
            let key = random.pick(&Vec::from_iter(fields.keys().cloned()));
            match random.below(8) {
                0 => drop(fields.insert(name.to_owned(), random.value(1))),
                choice @ 1..3 => {
                    let moved = fields.shift_remove(&key).unwrap();
                    fields
                        .insert(if choice == 1 { name.to_owned() } else { mutate_text(&key, random) }, moved);
                }
                _ => mutate_value(&mut fields[&key], random),
            }
        }
        Value::String(text) if random.0.bool() => *text = mutate_text(text, random),
        _ => {
            *value = match random.below(6) {
                0 => json!({name: value}),
                1 => json!([value]),
                2 => json!(name),
                _ => random.value(1),
            }
        }
    }
}
