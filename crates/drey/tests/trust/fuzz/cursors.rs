//! A cursor's checksum shows damage, and anyone can compute it for a forged one.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use drey::prelude::*;
use drey::{ErrorKind, Result};

use super::{each_seed, mutate_bytes};
use crate::random::Random;
use crate::sites::Site;

on_engines!([sqlite, memory, postgres, dir]: forged_cursors_and_tokens_are_refused_or_harmless);

fn forged(cursor: &str, random: &mut Random) -> String {
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(cursor).unwrap();
    let (purpose, body) = bytes[..bytes.len() - 4].split_at(4);
    let mut body = body.to_vec();
    // Mostly of the same length, so that the lengths within it still fit.
    match (random.below(body.len()), random.one_in(3)) {
        (_, true) => body = mutate_bytes(&body, random),
        (at, false) => {
            body[at] = random.pick(&[0, 1, 0x10, 0x20, 0x30, 0x40, 0x50, b'9', b'\'', 0x7f, 0x80, 0xff])
        }
    }
    let (mut bytes, mut sum) = ([purpose, &body].concat(), flate2::Crc::new());
    sum.update(&bytes);
    bytes.extend(sum.sum().to_be_bytes());
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

async fn forged_cursors_and_tokens_are_refused_or_harmless(site: &Site) -> Result<()> {
    let (items, mut counts) = (super::queries::items(site).await?, [0; 2]);
    let (db, token) = (items.db().clone(), items.all().watch().feed().await?.token());
    items.update(1, Update::new().set("n", 77)).await?;
    each_seed(300, async |random| {
        let (sort, size) =
            (if random.0.bool() { random.sort(0) } else { "n,-s".into() }, random.0.u64(1..30));
        let sorted = items.all().sort(&*sort);
        let outcome = match random.below(6) {
            0 => {
                let next = items.search("fox").page(size).await?.next.unwrap();
                items.search("fox").after(&forged(&next, random)).page(5).await.map(|it| it.items.len())
            }
            1 => {
                let watch = items.all().watch().resume(&forged(&token, random));
                async { Ok(watch.feed().await?.read(&db).await?.0.len().min(5)) }.await
            }
            _ => {
                let next = sorted.clone().page(size).await?.next.unwrap();
                sorted.after(&forged(&next, random)).page(5).await.map(|it| it.items.len())
            }
        };
        counts[usize::from(outcome.is_ok())] += 1;
        match outcome {
            Ok(length) => assert!(length <= 5),
            Err(error) => assert_eq!(error.kind(), ErrorKind::InvalidCursor, "{error}"),
        }
        Ok(())
    })
    .await?;
    assert!(counts.iter().all(|count| *count > 0), "refused and taken: {counts:?}");
    Ok(())
}
