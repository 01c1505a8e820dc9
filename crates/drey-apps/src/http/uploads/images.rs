//! Resized, cropped and grey images.

use std::fmt;
use std::io::Cursor;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use axum::body::Bytes;
use axum::http::StatusCode;
use drey_db::Db;
use drey_db::files::Attachment;
use drey_db::metering::{self, Reservation};
use drey_web::{Problem, Result};
use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader};
use tokio::sync::Semaphore;

use super::Settings;
use crate::http::api::Parameters;
use crate::support::key_locks::KeyLocks;
use crate::support::recently_used::RecentlyUsed;

const LONGEST_SIDE: u64 = 4096;
const LONGEST_SOURCE_SIDE: u32 = 30_000;
const SOURCE_BYTES: u64 = 50_000_000;
const MOST_WAITING: usize = 1024;

/// A media type and its bytes.
type Made = (&'static str, Bytes);

#[derive(Clone, Copy)]
pub(super) struct Variant {
    width: Option<u32>,
    height: Option<u32>,
    crops: bool,
    is_grey: bool,
}

impl Variant {
    pub fn asked(parameters: &Parameters) -> Result<Option<Self>> {
        let side = |name| Ok::<_, Problem>(parameters.number(name, LONGEST_SIDE)?.map(|it| it as u32));
        let (width, height, crops, is_grey) =
            (side("width")?, side("height")?, parameters.flag("crop")?, parameters.flag("grey")?);
        if [width, height].contains(&Some(0)) || (crops && width.zip(height).is_none()) {
            return Err(Problem::bad_request("`width` and `height` start at 1, and `crop` takes both"));
        }
        Ok((width.or(height).is_some() || is_grey).then_some(Self { width, height, crops, is_grey }))
    }

    /// Nothing is made larger than it is.
    fn apply(self, mut image: DynamicImage) -> DynamicImage {
        let [width, height] = [self.width, self.height].map(|side| side.unwrap_or(LONGEST_SOURCE_SIDE));
        if self.crops {
            let scale = (f64::from(image.width()) / f64::from(width))
                .min(f64::from(image.height()) / f64::from(height));
            let side = |wanted: u32, whole: u32| ((f64::from(wanted) * scale).round() as u32).clamp(1, whole);
            let (across, down) = (side(width, image.width()), side(height, image.height()));
            image = image.crop_imm((image.width() - across) / 2, (image.height() - down) / 2, across, down);
        }
        if image.width() > width || image.height() > height {
            // These average, and unlike the filters keep no copy in floats.
            let resize = if self.crops { DynamicImage::thumbnail_exact } else { DynamicImage::thumbnail };
            image = resize(&image, width, height);
        }
        if self.is_grey { image.grayscale() } else { image }
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "-{}x{}-{}{}",
            self.width.unwrap_or(0),
            self.height.unwrap_or(0),
            u8::from(self.crops),
            u8::from(self.is_grey)
        )
    }
}

/// Makes and keeps the variants of images. It is a [service](drey_web::Service).
#[doc(hidden)]
pub struct Images {
    kept: RecentlyUsed<Made>,
    key_locks: KeyLocks,
    decoding: Arc<Semaphore>,
    waiting: Semaphore,
    most_pixels: u64,
    /// Decodes in all, at this moment, and at most.
    counts: Arc<[AtomicU64; 3]>,
}

fn unfit(cause: impl fmt::Display) -> Problem {
    Problem::new(
        StatusCode::UNPROCESSABLE_ENTITY,
        format!("this file cannot be changed as an image: {cause}"),
    )
}

impl Images {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            kept: RecentlyUsed::new(settings.image_cache.0),
            key_locks: KeyLocks::default(),
            decoding: Arc::new(Semaphore::new(settings.decodes.min(256))),
            waiting: Semaphore::new(MOST_WAITING),
            most_pixels: settings.most_pixels,
            counts: Arc::default(),
        }
    }

    /// How many images have been decoded since the start.
    pub fn decodes(&self) -> u64 {
        self.counts[0].load(SeqCst)
    }

    /// The most that have been decoded at one time.
    pub fn most_at_once(&self) -> u64 {
        self.counts[2].load(SeqCst)
    }

    pub(super) async fn made(&self, db: &Db, file: &Attachment, variant: Variant) -> Result<Made> {
        let key = format!("{}{variant}", file.sha256());
        if let Some(made) = self.kept.get(&key) {
            return Ok(made);
        } else if file.size() > SOURCE_BYTES {
            return Err(unfit(format!("it has more than {SOURCE_BYTES} bytes")));
        }
        let busy =
            |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too many images are being made; try again");
        let (_place, _turn) = (self.waiting.try_acquire().map_err(busy)?, self.key_locks.lock(&key).await);
        if let Some(made) = self.kept.get(&key) {
            return Ok(made);
        }
        // The thread holds the permit, since it goes on when the client leaves.
        let permit = self.decoding.clone().acquire_owned().await.map_err(Problem::internal)?;
        let mut memory = Reservation::on(metering::current());
        memory.grow(file.size() as usize)?;
        let (source, counts, most_pixels) =
            (db.files().read(file).await?.bytes().await?, self.counts.clone(), self.most_pixels);
        let work = move || {
            counts[2].fetch_max(counts[1].fetch_add(1, SeqCst) + 1, SeqCst);
            let made = make(&source, variant, most_pixels, &counts[0], memory);
            counts[1].fetch_sub(1, SeqCst);
            drop(permit);
            made
        };
        let made = tokio::task::spawn_blocking(work).await.map_err(Problem::internal)??;
        self.kept.set(&key, Some(made.clone()), made.1.len());
        Ok(made)
    }
}

/// A JPEG stays one, and any other becomes a PNG. Neither keeps its metadata.
fn make(
    source: &[u8],
    variant: Variant,
    most_pixels: u64,
    decodes: &AtomicU64,
    mut memory: Reservation,
) -> Result<Made> {
    let reader = ImageReader::new(Cursor::new(source)).with_guessed_format()?;
    let format =
        if reader.format() == Some(ImageFormat::Jpeg) { ImageFormat::Jpeg } else { ImageFormat::Png };
    let mut decoder = reader.into_decoder().map_err(unfit)?;
    let (width, height) = decoder.dimensions();
    if width.max(height) > LONGEST_SOURCE_SIDE
        || !(1..=most_pixels).contains(&(u64::from(width) * u64::from(height)))
    {
        return Err(unfit(format!(
            "it has {width} x {height} pixels, and may have {most_pixels}, {LONGEST_SOURCE_SIDE} on a side"
        )));
    }
    memory.grow(decoder.total_bytes().try_into().unwrap_or(usize::MAX))?;
    decodes.fetch_add(1, SeqCst);
    let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
    let mut image = DynamicImage::from_decoder(decoder).map_err(unfit)?;
    image.apply_orientation(orientation);
    let mut bytes = Cursor::new(Vec::new());
    variant.apply(image).write_to(&mut bytes, format).map_err(unfit)?;
    Ok((format.to_mime_type(), bytes.into_inner().into()))
}

impl fmt::Debug for Images {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Images").field("decodes", &self.decodes()).finish_non_exhaustive()
    }
}
