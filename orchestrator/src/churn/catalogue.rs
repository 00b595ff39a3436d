//! Public traces that can be fetched by name, and the cache that keeps them.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use sha1::{Digest, Sha1};

use crate::report::hex;
use crate::sandbox::Caller;

/// No trace in the catalogue comes near this.
const MAX_DOWNLOAD: u64 = 256_000_000;
const TIMEOUT: Duration = Duration::from_secs(600);

/// A file pinned by its git blob hash.
pub struct Entry<'a> {
    pub name: &'a str,
    pub url: &'a str,
    pub blob: &'a str,
    pub credit: &'a str,
}

pub const OVERNET: Entry<'static> = Entry {
    name: "overnet",
    url: "https://raw.githubusercontent.com/splay-project/splay/f98df162d4047632c20aa914f9aeac928c966895/tools/churn_traces/overnet/total.dat",
    blob: "2ecf1e147a61bfa82037903883339df71170d5b2",
    credit: "Bhagwan, Savage and Voelker, Understanding Availability, IPTPS 2003",
};

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error("cannot fetch the trace")]
    Request(#[from] reqwest::Error),
    #[error("the download broke off")]
    CutShort(#[source] std::io::Error),
    #[error("what came is not the published file: its git blob hash is {found}, not {wanted}")]
    Corrupt { found: String, wanted: String },
    #[error("cannot write to {}", .0.display())]
    Cache(PathBuf, #[source] std::io::Error),
}

/// The cache of whoever called testbed, through sudo or not.
pub fn cache_folder() -> PathBuf {
    let chosen = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    chosen.unwrap_or_else(|| Caller::detect().home.join(".cache")).join("testbed")
}

/// The cached file that `name` stands for, if it is a name in the catalogue.
pub fn cached_path(name: &str) -> Option<PathBuf> {
    (name == OVERNET.name).then(|| OVERNET.path_in(&cache_folder()))
}

fn blob_hash(content: &[u8]) -> String {
    hex(&Sha1::new().chain_update(format!("blob {}\0", content.len())).chain_update(content).finalize())
}

impl Entry<'_> {
    fn path_in(&self, cache: &Path) -> PathBuf {
        cache.join(format!("{}.dat", self.name))
    }

    /// Makes sure that the cache has the right file, and returns its path. A bad download leaves nothing.
    pub fn fetch(&self, cache: &Path) -> Result<PathBuf, FetchError> {
        let path = self.path_in(cache);
        if std::fs::read(&path).is_ok_and(|content| blob_hash(&content) == self.blob) {
            return Ok(path);
        }
        // It fails only if a provider is installed already.
        #[expect(
            deprecated,
            reason = "the file is public and pinned by its hash, and ring builds in a fraction of the time"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut client = reqwest::blocking::Client::builder().timeout(TIMEOUT);
        if url::Url::parse(self.url)
            .is_ok_and(|url| matches!(url.host_str(), Some("127.0.0.1" | "localhost")))
        {
            client = client.no_proxy();
        }
        let response = client.build()?.get(self.url).send()?.error_for_status()?;
        let mut content = Vec::new();
        response.take(MAX_DOWNLOAD).read_to_end(&mut content).map_err(FetchError::CutShort)?;
        let found = blob_hash(&content);
        if found != self.blob {
            return Err(FetchError::Corrupt { found, wanted: self.blob.to_owned() });
        }
        let store = || {
            std::fs::create_dir_all(cache)?;
            let mut file = tempfile::NamedTempFile::new_in(cache)?;
            file.write_all(&content)?;
            file.persist(&path).map_err(|failure| failure.error)
        };
        store().map_err(|error| FetchError::Cache(cache.to_owned(), error))?;
        Ok(path)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::net::TcpListener;

    use super::*;

    /// What `git hash-object` prints for "hello\n".
    const HELLO: &str = "ce013625030ba8dba906f756967f9e9ca394464a";

    /// Fetches from a server on loopback that gives `response` once.
    fn fetch_from(response: &'static str, cache: &Path) -> Result<PathBuf, FetchError> {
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
        Entry { name: "sample", url: &url, blob: HELLO, credit: "" }.fetch(cache)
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
            matches!(missing, FetchError::Request(error) if error.status().is_some_and(|status| status == 404))
        );
        assert_eq!(cache.path().read_dir().unwrap().count(), 0);
    }
}
