//! Container images: each is unpacked once, into a cache, and shared by all its nodes and runs.

mod archive;
mod settings;
mod unpack;

use std::fs::{self, DirBuilder, File};
use std::io::{self, Seek};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use sha2::{Digest, Sha256};
use testbed_director::program::{ONLY_64_BITS, arguments};
use testbed_host::Step;
use testbed_host::patience;
use testbed_input::words::hex;
use testbed_input::{Problem, cache_folder};
use testbed_model::plan::Plan;
use testbed_model::scenario::{Group, Image, ImageSource};

pub use self::settings::Unpacked;
use crate::Caller;

const ROOT: &str = "root";
const CONFIGURATION: &str = "config.json";
/// How long Docker may take to answer a question, and how long anyone may to copy an image.
const QUESTION: Duration = Duration::from_secs(30);
const TRANSFER: Duration = Duration::from_secs(1800);
const CACHING: &str = "write to the cache of images";

/// By group.
pub fn prepare(plan: &Plan, caller: &Caller) -> anyhow::Result<Vec<Option<Unpacked>>> {
    let prepare = |(group, image): (&Group, &Image)| {
        let source = Source::find(image)?;
        let mut unpacked = match crate::user::keeps_owners(plan, caller) {
            true => caller
                .as_root(|| source.fetch(&caller.cache_for_images().join("images-with-owners"), true))?,
            false => source.fetch(&cache_folder().join("images"), false)?,
        };
        if unpacked.is_32_bit && plan.scenario.runs_in_guest() {
            let problem = image.place.problem(format!("this image has 32-bit programs, {ONLY_64_BITS}"));
            return Err(problem.help("build it for linux/amd64, or use `--clock real`").into());
        }
        if let Some((wanted, place)) = &group.user {
            let change = || unpacked.change_user(wanted);
            caller.as_root(change).map_err(|lack| crate::user::unknown(place, "the image", &lack))?;
        }
        if group.run.as_ref().is_some_and(|run| arguments(run, &[], Some(unpacked.entry_point())).is_empty())
        {
            return Err(image
                .place
                .problem("this image has no command")
                .help("give the group a `run`")
                .into());
        }
        Ok(unpacked)
    };
    plan.scenario
        .groups
        .iter()
        .map(|group| Some(group).zip(group.image.as_ref()).map(prepare).transpose())
        .collect()
}

fn hash(mut file: &File) -> io::Result<Vec<u8>> {
    file.rewind()?;
    let hash = testbed_host::sha256(file)?;
    file.rewind().map(|()| hash)
}

fn unreadable(image: &Image, error: &io::Error) -> Problem {
    let problem = image.place.problem(format!("cannot unpack {}: {error}", image.source));
    problem.help("give an archive of one image, as `docker save` or `skopeo copy` writes it")
}

fn unavailable(image: &Image, why: &str) -> Problem {
    let problem =
        image.place.problem(format!("Docker cannot give the image {}: {}", image.source, why.trim()));
    problem.help("build or pull it first, or name an archive from `docker save`")
}

struct Source<'a> {
    image: &'a Image,
    /// Docker's id for it, or the archive's hash.
    identity: Vec<u8>,
    archive: Option<File>,
}

impl<'a> Source<'a> {
    fn find(image: &'a Image) -> Result<Self, Problem> {
        match &image.source {
            ImageSource::Docker(name) => {
                let mut docker = Command::new("docker");
                let said = patience::output(
                    docker.args(["image", "inspect", "--format", "{{.Id}}", name]),
                    QUESTION,
                );
                match said.map_err(|error| unavailable(image, &error.to_string()))? {
                    said if said.status.success() => Ok(Self { image, identity: said.stdout, archive: None }),
                    said => Err(unavailable(image, &String::from_utf8_lossy(&said.stderr))),
                }
            }
            ImageSource::Archive(path) => File::open(path)
                .and_then(|file| Ok(Self { image, identity: hash(&file)?, archive: Some(file) }))
                .map_err(|error| unreadable(image, &error)),
        }
    }

    /// Through a pipe, since Docker from a snap may open none of our files.
    fn save(&self, copy: &mut File) -> anyhow::Result<()> {
        let mut docker = Command::new("docker");
        docker.args(["save", String::from_utf8_lossy(&self.identity).trim()]).stdin(Stdio::null());
        let mut child = docker.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().step("run Docker")?;
        let (mut out, errors) = child.stdout.take().zip(child.stderr.take()).expect("they were piped");
        let (status, copied) = std::thread::scope(|scope| {
            let copying = scope.spawn(move || io::copy(&mut out, copy));
            (patience::wait(&mut child, TRANSFER), copying.join().expect("copying does not panic"))
        });
        copied.step(CACHING)?;
        match status {
            Ok(status) if status.success() => Ok(()),
            Ok(_) => Err(unavailable(self.image, &io::read_to_string(errors).unwrap_or_default()).into()),
            Err(error) => Err(unavailable(self.image, &error.to_string()).into()),
        }
    }

    fn unpack(&self, folder: &Path, has_owners: bool) -> anyhow::Result<()> {
        let mut copy = tempfile::tempfile_in(folder).step(CACHING)?;
        let archive = match &self.archive {
            None => self.save(&mut copy).map(|()| &copy)?,
            // The archive's owner could change it as we read,
            // and root would keep the result under another image's name.
            Some(archive) if has_owners => {
                let is_same = io::copy(&mut &*archive, &mut copy).and_then(|_| hash(&copy)).step(CACHING)?
                    == self.identity;
                is_same
                    .then_some(&copy)
                    .ok_or_else(|| unreadable(self.image, &io::Error::other("it changed as it was read")))?
            }
            Some(archive) => archive,
        };
        let configuration = match archive::unpack(archive, &folder.join(ROOT), folder, has_owners) {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => Err(error).step(CACHING)?,
            unpacked => unpacked.map_err(|error| unreadable(self.image, &error))?,
        };
        Ok(fs::write(folder.join(CONFIGURATION), configuration).step(CACHING)?)
    }

    fn fetch(&self, cache: &Path, has_owners: bool) -> anyhow::Result<Unpacked> {
        // The number goes up whenever an archive would be unpacked differently.
        let key = format!("{}-2", hex(&Sha256::digest(&self.identity)[..16]));
        let folder = cache.join(&key);
        let partial = cache.join(format!("{key}.partial"));
        // An image may hold set-user-id programs, which nobody else must reach.
        let made = fs::create_dir_all(cache.parent().unwrap_or(cache))
            .and_then(|()| DirBuilder::new().recursive(true).mode(0o700).create(cache));
        // Runs side by side wait here for the one that unpacks it.
        let lock = made.and_then(|()| File::create(cache.join(".lock"))).step(CACHING)?;
        patience::lock(&lock, TRANSFER).step("take the cache of images from the run that holds it")?;
        if !folder.exists() {
            let _ = fs::remove_dir_all(&partial);
            fs::create_dir(&partial).step(CACHING)?;
            self.unpack(&partial, has_owners).inspect_err(|_| {
                let _ = fs::remove_dir_all(&partial);
            })?;
            fs::rename(&partial, &folder).step(CACHING)?;
        }
        let configuration =
            fs::read(folder.join(CONFIGURATION)).map_err(|error| unreadable(self.image, &error))?;
        Ok(Unpacked::read(&configuration, folder.join(ROOT), has_owners).map_err(|why| {
            let problem = self.image.place.problem(format!("{} cannot run here: {why}", self.image.source));
            problem.help("build it anew, for this host (docker build --platform)")
        })?)
    }
}
