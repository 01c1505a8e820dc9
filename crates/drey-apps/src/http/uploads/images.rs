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

const MAX_SIDE: u64 = 4096;
const MAX_SOURCE_SIDE: u32 = 30_000;
const MAX_SOURCE_BYTES: u64 = 50_000_000;
const MAX_WAITING: usize = 1024;

/// A media type and its bytes.
type EncodedImage = (&'static str, Bytes);

#[derive(Clone, Copy)]
pub(super) struct Variant {
    width: Option<u32>,
    height: Option<u32>,
    crops: bool,
    is_grey: bool,
}

impl Variant {
    pub fn asked(parameters: &Parameters) -> Result<Option<Self>> {
        let side = |name| Ok::<_, Problem>(parameters.number(name, MAX_SIDE)?.map(|pixels| pixels as u32));
        let width = side("width")?;
        let height = side("height")?;
        let crops = parameters.flag("crop")?;
        let is_grey = parameters.flag("grey")?;
        if [width, height].contains(&Some(0)) || (crops && width.zip(height).is_none()) {
            return Err(Problem::bad_request("`width` and `height` start at 1, and `crop` takes both"));
        }
        Ok((width.or(height).is_some() || is_grey).then_some(Self { width, height, crops, is_grey }))
    }

    /// Applies the variant. An image is never scaled up.
    fn apply(self, mut image: DynamicImage) -> DynamicImage {
        let [width, height] = [self.width, self.height].map(|side| side.unwrap_or(MAX_SOURCE_SIDE));
        if self.crops {
            let scale = (f64::from(image.width()) / f64::from(width))
                .min(f64::from(image.height()) / f64::from(height));
            let side = |wanted: u32, whole: u32| ((f64::from(wanted) * scale).round() as u32).clamp(1, whole);
            let crop_width = side(width, image.width());
            let crop_height = side(height, image.height());
            image = image.crop_imm(
                (image.width() - crop_width) / 2,
                (image.height() - crop_height) / 2,
                crop_width,
                crop_height,
            );
        }
        if image.width() > width || image.height() > height {
            // The thumbnail functions average pixels and, unlike the resize filters, need no floating-point copy.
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

/// Creates and caches the variants of images. It is a [service](drey_web::Service).
#[doc(hidden)]
pub struct Images {
    cache: RecentlyUsed<EncodedImage>,
    key_locks: KeyLocks,
    decoding: Arc<Semaphore>,
    waiting: Semaphore,
    max_pixels: u64,
    /// The number of decodes in total, in progress, and at the peak.
    counts: Arc<[AtomicU64; 3]>,
}

fn invalid_image(cause: impl fmt::Display) -> Problem {
    Problem::new(
        StatusCode::UNPROCESSABLE_ENTITY,
        format!("this file cannot be processed as an image: {cause}"),
    )
}

impl Images {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            cache: RecentlyUsed::new(settings.image_cache.0),
            key_locks: KeyLocks::default(),
            decoding: Arc::new(Semaphore::new(settings.decodes.min(256))),
            waiting: Semaphore::new(MAX_WAITING),
            max_pixels: settings.most_pixels,
            counts: Arc::default(),
        }
    }

    /// Returns how many images have been decoded since the server started.
    pub fn decodes(&self) -> u64 {
        self.counts[0].load(SeqCst)
    }

    /// Returns the largest number of images that have been decoded at the same time.
    pub fn most_at_once(&self) -> u64 {
        self.counts[2].load(SeqCst)
    }

    pub(super) async fn made(&self, db: &Db, file: &Attachment, variant: Variant) -> Result<EncodedImage> {
        let key = format!("{}{variant}", file.sha256());
        if let Some(made) = self.cache.get(&key) {
            return Ok(made);
        } else if file.size() > MAX_SOURCE_BYTES {
            return Err(invalid_image(format!("it has more than {MAX_SOURCE_BYTES} bytes")));
        }
        let busy =
            |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "too many images are being made; try again");
        let _queue_slot = self.waiting.try_acquire().map_err(busy)?;
        let _guard = self.key_locks.lock(&key).await;
        if let Some(made) = self.cache.get(&key) {
            return Ok(made);
        }
        // The thread holds the permit, because it keeps running if the client disconnects.
        let permit = self.decoding.clone().acquire_owned().await.map_err(Problem::internal)?;
        let mut memory = Reservation::on(metering::current());
        memory.grow(file.size() as usize)?;
        let source = db.files().read(file).await?.bytes().await?;
        let counts = self.counts.clone();
        let max_pixels = self.max_pixels;
        let work = move || {
            counts[2].fetch_max(counts[1].fetch_add(1, SeqCst) + 1, SeqCst);
            let made = render(&source, variant, max_pixels, &counts[0], memory);
            counts[1].fetch_sub(1, SeqCst);
            drop(permit);
            made
        };
        let made = tokio::task::spawn_blocking(work).await.map_err(Problem::internal)??;
        self.cache.set(&key, Some(made.clone()), made.1.len());
        Ok(made)
    }
}

/// Renders a variant. A JPEG stays a JPEG, and any other format becomes a PNG. Metadata is removed.
fn render(
    source: &[u8],
    variant: Variant,
    max_pixels: u64,
    decodes: &AtomicU64,
    mut memory: Reservation,
) -> Result<EncodedImage> {
    let reader = ImageReader::new(Cursor::new(source)).with_guessed_format()?;
    let format =
        if reader.format() == Some(ImageFormat::Jpeg) { ImageFormat::Jpeg } else { ImageFormat::Png };
    let mut decoder = reader.into_decoder().map_err(invalid_image)?;
    let (width, height) = decoder.dimensions();
    if width.max(height) > MAX_SOURCE_SIDE
        || !(1..=max_pixels).contains(&(u64::from(width) * u64::from(height)))
    {
        return Err(invalid_image(format!(
            "it has {width} x {height} pixels, and may have {max_pixels}, {MAX_SOURCE_SIDE} on a side"
        )));
    }
    memory.grow(decoder.total_bytes().try_into().unwrap_or(usize::MAX))?;
    decodes.fetch_add(1, SeqCst);
    let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
    let mut image = DynamicImage::from_decoder(decoder).map_err(invalid_image)?;
    image.apply_orientation(orientation);
    let mut bytes = Cursor::new(Vec::new());
    variant.apply(image).write_to(&mut bytes, format).map_err(invalid_image)?;
    Ok((format.to_mime_type(), bytes.into_inner().into()))
}

impl fmt::Debug for Images {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Images").field("decodes", &self.decodes()).finish_non_exhaustive()
    }
}
