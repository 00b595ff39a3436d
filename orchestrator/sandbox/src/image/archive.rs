//! Archives in Docker's layout or the OCI's: a manifest, a configuration, and layers.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Component, Path, PathBuf};

use flate2::bufread::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use testbed_input::GZIP_MAGIC;

use super::settings::Platform;
use super::unpack::{MAX_BYTES, Tree};

const ZSTD: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
const MAX_JSON: u64 = 4_000_000;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Manifest {
    config: PathBuf,
    layers: Vec<PathBuf>,
}

/// An OCI index, which lists `manifests`, or one of those.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Listing {
    manifests: Vec<Descriptor>,
    config: Option<Descriptor>,
    layers: Vec<Descriptor>,
}

#[derive(Deserialize)]
struct Descriptor {
    digest: String,
    #[serde(default)]
    platform: Platform,
}

impl Descriptor {
    fn path(&self) -> PathBuf {
        Path::new("blobs").join(self.digest.replace(':', "/"))
    }
}

/// The frames of a zstd stream, one after another.
struct Zstd<R> {
    source: R,
    frame: FrameDecoder,
    is_within_frame: bool,
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if self.is_within_frame {
                while self.frame.can_collect() == 0 && !self.frame.is_finished() {
                    self.frame
                        .decode_blocks(&mut self.source, BlockDecodingStrategy::UptoBlocks(1))
                        .map_err(io::Error::other)?;
                }
                match self.frame.read(buffer)? {
                    0 if !buffer.is_empty() => self.is_within_frame = false,
                    length => return Ok(length),
                }
            }
            if self.source.fill_buf()?.is_empty() {
                return Ok(0);
            }
            match self.frame.reset(&mut self.source) {
                // Layers in chunks keep their table of contents in these.
                Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                    length,
                    ..
                })) => {
                    io::copy(&mut self.source.by_ref().take(length.into()), &mut io::sink())?;
                }
                begun => self.is_within_frame = begun.map(|()| true).map_err(io::Error::other)?,
            }
        }
    }
}

enum Member {
    /// A file's offset in the archive, and its size.
    File(u64, u64),
    /// Docker stores a repeated layer once.
    Link(PathBuf),
}

struct Archive {
    file: File,
    members: HashMap<PathBuf, Member>,
}

fn unzipped<'a>(mut reader: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
    Ok(match reader.fill_buf()? {
        start if start.starts_with(&GZIP_MAGIC) => Box::new(MultiGzDecoder::new(reader)),
        start if start.starts_with(&ZSTD) => {
            Box::new(Zstd { source: reader, frame: FrameDecoder::new(), is_within_frame: false })
        }
        _ => Box::new(reader),
    })
}

fn normal(path: &Path) -> PathBuf {
    path.components().fold(PathBuf::new(), |mut path, part| {
        match part {
            Component::Normal(name) => path.push(name),
            Component::ParentDir => {
                path.pop();
            }
            _ => {}
        }
        path
    })
}

impl Archive {
    fn index(file: File) -> io::Result<Self> {
        let mut members = HashMap::new();
        for entry in tar::Archive::new(&file).entries_with_seek()? {
            let entry = entry.map_err(|_| io::Error::other("it is not a whole tar archive"))?;
            let path = normal(&entry.path()?);
            let member = match entry.link_name()? {
                Some(target) if entry.header().entry_type().is_symlink() => {
                    Member::Link(path.with_file_name(&*target))
                }
                Some(target) => Member::Link(target.into_owned()),
                None => Member::File(entry.raw_file_position(), entry.size()),
            };
            members.insert(path, member);
        }
        Ok(Self { file, members })
    }

    fn read_json<T: DeserializeOwned>(&self, name: &Path) -> io::Result<T> {
        Ok(serde_json::from_reader(self.open(name)?.take(MAX_JSON))?)
    }

    fn manifest(&self) -> io::Result<Manifest> {
        /// An index may list indexes.
        const DEEPEST: usize = 4;
        let (dockers, index) = (Path::new("manifest.json"), Path::new("index.json"));
        if self.members.contains_key(dockers) || !self.members.contains_key(index) {
            return the_one(self.read_json(dockers)?);
        }
        let mut listing: Listing = self.read_json(index)?;
        for _ in 0..DEEPEST {
            if let Some(config) = listing.config {
                return Ok(Manifest {
                    config: config.path(),
                    layers: listing.layers.iter().map(Descriptor::path).collect(),
                });
            }
            // With none for this host, one is taken all the same, so that the error can name its platform.
            let for_others =
                listing.manifests.extract_if(.., |image| !image.platform.is_native()).collect::<Vec<_>>();
            let images = if listing.manifests.is_empty() {
                for_others.into_iter().take(1).collect()
            } else {
                listing.manifests
            };
            listing = self.read_json(&the_one(images)?.path())?;
        }
        Err(io::Error::other("its index leads to no image"))
    }

    fn open(&self, name: &Path) -> io::Result<impl BufRead> {
        let member = match self.members.get(&normal(name)) {
            Some(Member::Link(target)) => self.members.get(&normal(target)),
            other => other,
        };
        let length = self.file.metadata()?.len();
        match member {
            Some(&Member::File(offset, size)) if offset.saturating_add(size) <= length => {
                (&self.file).seek(SeekFrom::Start(offset))?;
                Ok(BufReader::with_capacity(1 << 16, (&self.file).take(size)))
            }
            _ => Err(io::Error::other(format!("it has no whole {}", name.display()))),
        }
    }
}

fn the_one<T>(mut images: Vec<T>) -> io::Result<T> {
    let count = images.len();
    images
        .pop()
        .filter(|_| count == 1)
        .ok_or_else(|| io::Error::other(format!("it holds {count} images, and must hold one")))
}

/// Makes `folder` the image's file system, and returns its configuration. `scratch` is a folder with room.
pub(super) fn unpack(file: &File, folder: &Path, scratch: &Path, has_owners: bool) -> io::Result<Vec<u8>> {
    let mut file = file.try_clone()?;
    file.rewind()?;
    let mut start = BufReader::new(&file);
    if [&GZIP_MAGIC[..], &ZSTD]
        .into_iter()
        .any(|magic| start.fill_buf().is_ok_and(|bytes| bytes.starts_with(magic)))
    {
        let mut plain = tempfile::tempfile_in(scratch)?;
        io::copy(&mut unzipped(start)?.take(MAX_BYTES.0), &mut plain)?;
        file = plain;
    }
    file.rewind()?;
    let archive = Archive::index(file)?;
    let manifest = archive.manifest()?;
    let mut tree = Tree::create(folder, has_owners)?;
    manifest.layers.iter().try_for_each(|layer| tree.add_layer(unzipped(archive.open(layer)?)?))?;
    let mut configuration = Vec::new();
    archive.open(&manifest.config)?.take(MAX_JSON).read_to_end(&mut configuration)?;
    Ok(configuration)
}
