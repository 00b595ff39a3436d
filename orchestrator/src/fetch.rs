//! Downloads a published file into the cache, and checks its hash: a trace of the catalogue,
//! or the source of Linux.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use sha1::{Digest, Sha1};
use sha2::Sha256;
use testbed_input::words::hex;
use testbed_model::churn::catalogue::Entry;

/// The source of Linux, which is the largest, has about 150 MB.
const MAX_DOWNLOAD: u64 = 256_000_000;
const TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error("cannot fetch the file")]
    Request(#[from] reqwest::Error),
    #[error("the download broke off")]
    CutShort(#[source] std::io::Error),
    #[error("what came is not the published file: its hash is {found}, not {wanted}")]
    Corrupt { found: String, wanted: String },
    #[error("cannot write to {}", .0.display())]
    Cache(PathBuf, #[source] std::io::Error),
}

fn blob_hash(content: &[u8]) -> String {
    hex(&Sha1::new().chain_update(format!("blob {}\0", content.len())).chain_update(content).finalize())
}

/// Makes sure that the cache has the right file, and returns its path. A bad download leaves nothing.
pub fn fetch(entry: &Entry<'_>, cache: &Path) -> Result<PathBuf, FetchError> {
    fetch_to(entry.path_in(cache), entry.url, blob_hash, entry.blob)
}

/// Like [`fetch`], for an archive that is known by its SHA-256. It keeps the name that it has on the server.
pub fn fetch_archive(url: &str, sha256: &str, cache: &Path) -> Result<PathBuf, FetchError> {
    let path = cache.join(Path::new(url).file_name().unwrap_or("archive".as_ref()));
    fetch_to(path, url, |content| hex(&Sha256::digest(content)), &sha256.to_lowercase())
}

fn fetch_to(
    path: PathBuf,
    url: &str,
    hash: fn(&[u8]) -> String,
    wanted: &str,
) -> Result<PathBuf, FetchError> {
    if std::fs::read(&path).is_ok_and(|content| hash(&content) == wanted) {
        return Ok(path);
    }
    // The call fails only if a provider is installed already.
    #[expect(
        deprecated,
        reason = "the file is public and pinned by its hash, and ring builds in a fraction of the time"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let mut client = reqwest::blocking::Client::builder().timeout(TIMEOUT);
    if url::Url::parse(url).is_ok_and(|url| matches!(url.host_str(), Some("127.0.0.1" | "localhost"))) {
        client = client.no_proxy();
    }
    let response = client.build()?.get(url).send()?.error_for_status()?;
    let mut content = Vec::new();
    response.take(MAX_DOWNLOAD).read_to_end(&mut content).map_err(FetchError::CutShort)?;
    let found = hash(&content);
    if found != wanted {
        return Err(FetchError::Corrupt { found, wanted: wanted.to_owned() });
    }
    let cache = path.parent().unwrap_or(&path);
    let store = || {
        std::fs::create_dir_all(cache)?;
        let mut file = tempfile::NamedTempFile::new_in(cache)?;
        file.write_all(&content)?;
        file.persist(&path).map_err(|failure| failure.error)
    };
    store().map_err(|error| FetchError::Cache(cache.to_owned(), error))?;
    Ok(path)
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::net::TcpListener;

    use super::*;

    /// What `git hash-object` prints for "hello\n".
    const HELLO: &str = "ce013625030ba8dba906f756967f9e9ca394464a";

    /// Starts a server on loopback that gives `response` once, and returns its URL.
    fn serve(response: &'static str) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/trace", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .for_each(drop);
            stream.write_all(response.as_bytes()).unwrap();
        });
        url
    }

    fn fetch_from(response: &'static str, cache: &Path) -> Result<PathBuf, FetchError> {
        fetch(&Entry { name: "sample", url: &serve(response), blob: HELLO, credit: "" }, cache)
    }

    #[test]
    fn an_archive_is_kept_only_if_it_has_its_sha256() {
        const SHA256: &str = "5891B5B522D5DF086D0FF0B110FBD9D21BB4FC7163AF34D08286A2E846F6BE03";
        let cache = tempfile::tempdir().unwrap();
        let fetch = |response| fetch_archive(&serve(response), SHA256, cache.path());
        assert!(matches!(fetch("HTTP/1.1 200 OK\r\n\r\nhallo\n"), Err(FetchError::Corrupt { .. })));
        assert_eq!(std::fs::read(fetch("HTTP/1.1 200 OK\r\n\r\nhello\n").unwrap()).unwrap(), b"hello\n");
    }

    #[test]
    fn a_good_file_is_cached_and_not_fetched_again() {
        let cache = tempfile::tempdir().unwrap();
        let path = fetch_from("HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nhello\n", cache.path()).unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"hello\n");
        assert_eq!(fetch_from("HTTP/1.1 404 Not Found\r\n\r\n", cache.path()).unwrap(), path);
    }

    #[test]
    fn a_bad_download_says_why_and_leaves_nothing() {
        let cache = tempfile::tempdir().unwrap();
        let failure = |response| fetch_from(response, cache.path()).unwrap_err();
        assert!(matches!(
            failure("HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nhallo\n"),
            FetchError::Corrupt { .. }
        ));
        assert!(matches!(
            failure("HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nhel"),
            FetchError::CutShort(_)
        ));
        let missing = failure("HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n");
        assert!(
            matches!(missing, FetchError::Request(error) if error.status().is_some_and(|code| code == 404))
        );
        assert_eq!(cache.path().read_dir().unwrap().count(), 0);
    }
}
