//! A node's output: into its log as it is, and line by line for events.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde_json::Value;
use testbed_director::{Notice, ProgramEvent};
use testbed_host::clock::HostTime;

use super::calls::{parse_call, parse_return};
use super::log::Log;
use super::screen::last_written;

/// A longer line is taken in pieces of this size.
const LONGEST_LINE: usize = 64 * 1024;
/// A line that may be an event is taken whole up to this size.
const LONGEST_EVENT: usize = 16 * 1024 * 1024;
pub(super) const LONGEST_NAME: usize = 256;
/// How much is read in one go. It is what a pipe can hold, and stops a flood from shutting out orders.
const BURST: usize = 1024 * 1024;
/// A quicker write to the log is not worth asking whether output had to wait for it.
const SLOW_WRITE: Duration = Duration::from_millis(5);

struct Stream {
    reader: io::PipeReader,
    writer: io::PipeWriter,
    line: Vec<u8>,
    /// The line's beginning has been taken as a piece of its own.
    is_continued: bool,
    has_patterns: bool,
}

impl Stream {
    fn may_be_event(&self) -> bool {
        !self.is_continued && (self.has_patterns || self.line.trim_ascii_start().starts_with(b"{"))
    }

    fn is_full(&self) -> bool {
        self.line.len() >= if self.may_be_event() { LONGEST_EVENT } else { LONGEST_LINE }
    }
}

pub(super) struct Output {
    /// Standard output and error have a pipe each, so that one cannot break a line of the other.
    streams: [Stream; 2],
    pub log: Log,
    /// Each is made once.
    complaints: Vec<&'static str>,
    /// The longest write to the log that output had to wait for.
    /// Output is timed as it is read, and so that much too late.
    pub longest_wait: Duration,
}

impl Output {
    /// With `has_patterns`, any line may be an event.
    pub fn open(log: Log, has_patterns: bool, stdout: (io::PipeReader, io::PipeWriter)) -> io::Result<Self> {
        let stream = |(reader, writer)| {
            fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
            Ok::<_, io::Error>(Stream { reader, writer, line: Vec::new(), is_continued: false, has_patterns })
        };

        let streams = [stream(stdout)?, stream(io::pipe()?)?];
        Ok(Self { streams, log, complaints: Vec::new(), longest_wait: Duration::ZERO })
    }

    pub fn readers(&self) -> [BorrowedFd<'_>; 2] {
        self.streams.each_ref().map(|stream| stream.reader.as_fd())
    }

    /// Lets a program of this user's open `/dev/stdout` anew, as many servers do.
    pub fn give_to(&self, user: u32) -> io::Result<()> {
        self.streams.iter().try_for_each(|stream| std::os::unix::fs::fchown(&stream.writer, Some(user), None))
    }

    /// Standard input, output and error for a new process.
    pub fn writers(&self) -> io::Result<[OwnedFd; 3]> {
        let [stdout, stderr] = self.streams.each_ref().map(|stream| stream.writer.try_clone());
        Ok([File::open("/dev/null")?.into(), stdout?.into(), stderr?.into()])
    }

    /// Logs what has been written, and hands over each line with when it was read and what it tells the
    /// supervisor.
    pub fn read(
        &mut self,
        to_the_end: bool,
        mut each: impl FnMut(HostTime, &[u8], Option<Notice>),
    ) -> io::Result<()> {
        let mut buffer = [0; 8192];
        for index in 0..self.streams.len() {
            for _ in 0..BURST / buffer.len() {
                let length = match self.streams[index].reader.read(&mut buffer) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    read => read?,
                };
                let at = HostTime::now();
                if let Some(warning) = self.log.keep(&buffer[..length])? {
                    each(at, b"", Some(Notice::Warning(warning)));
                }
                self.note_write(at);
                for piece in buffer[..length].split_inclusive(|&byte| byte == b'\n') {
                    self.streams[index].line.extend(piece);
                    if piece.ends_with(b"\n") || self.streams[index].is_full() {
                        self.end_line(index, |line, notice| each(at, line, notice));
                    }
                }
            }
            if to_the_end && !self.streams[index].line.is_empty() {
                self.end_line(index, |line, notice| each(HostTime::now(), line, notice));
            }
        }
        Ok(())
    }

    fn note_write(&mut self, began: HostTime) {
        let took = HostTime::now() - began;
        let mut readers = self.readers().map(|reader| PollFd::new(reader, PollFlags::POLLIN));
        if took > self.longest_wait.max(SLOW_WRITE) && poll(&mut readers, PollTimeout::ZERO) != Ok(0) {
            self.longest_wait = took;
        }
    }

    fn end_line(&mut self, index: usize, each: impl FnOnce(&[u8], Option<Notice>)) {
        let stream = &mut self.streams[index];
        let is_cut = stream.is_full() && !stream.line.ends_with(b"\n");
        let event = if is_cut {
            stream.may_be_event().then_some(Err("its line is longer than 16 MiB"))
        } else if stream.is_continued {
            None
        } else {
            parse_event(last_written(stream.line.trim_ascii()).trim_ascii())
        };
        stream.is_continued = is_cut;
        let notice = event.and_then(|event| match event {
            Ok(event) => Some(Notice::Event(event)),
            Err(lack) if self.complaints.contains(&lack) => None,
            Err(lack) => {
                self.complaints.push(lack);
                Some(Notice::Warning(format!("an event was ignored: {lack}")))
            }
        });
        let line = &mut stream.line;
        let end = line.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
        each(&line[..end], notice);
        line.clear();
        line.shrink_to(LONGEST_LINE);
    }
}

/// `None` for a line that is not meant for us, and an error for one that is but lacks something.
fn parse_event(line: &[u8]) -> Option<Result<ProgramEvent, &'static str>> {
    if !line.starts_with(b"{") || !line.windows(7).any(|word| word == b"\"event\"") {
        return None;
    }
    let Ok(event) = serde_json::from_slice::<Value>(line) else {
        return Some(Err("its line is not valid JSON"));
    };
    let word = |key, lack| {
        let word = event[key]
            .as_str()
            .map(str::to_owned)
            .or_else(|| event[key].as_number().map(ToString::to_string));
        word.filter(|word| word.len() <= LONGEST_NAME).ok_or(lack)
    };
    let id = || word("id", "`publish` and `deliver` need an `id` of at most 256 bytes");
    let bytes = || event["bytes"].as_f64().filter(|&bytes| bytes >= 0.0).map(|bytes| bytes as u64);
    Some(match event["event"].as_str()? {
        "ready" => Ok(ProgramEvent::Ready),
        "complete" => Ok(ProgramEvent::Complete),
        "publish" => id().map(|id| ProgramEvent::Publish { id, bytes: bytes() }),
        "deliver" => id().map(|id| ProgramEvent::Deliver { id }),
        "metric" => word("name", "`metric` needs a `name` of at most 256 bytes").and_then(|name| {
            Ok(ProgramEvent::Metric {
                name,
                value: event["value"].as_f64().ok_or("`metric` needs a number as its `value`")?,
            })
        }),
        "call" => parse_call(&event).map(ProgramEvent::Call),
        "return" => parse_return(&event).map(ProgramEvent::Return),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::AsRawFd;
    use std::{fs, thread};

    use super::*;

    #[test]
    fn a_stalled_disk_times_no_event_too_early_and_is_measured() {
        const EVENT: &[u8] = b"{\"event\": \"ready\"}\n";
        let folder = tempfile::tempdir().unwrap();
        let times = folder.path().join("times");
        let (mut platter, mut disk) = io::pipe().unwrap();
        let mut backlog = vec![0; fcntl(&disk, FcntlArg::F_GETPIPE_SZ).unwrap() as usize];
        disk.write_all(&backlog).unwrap();
        let mut log =
            Log::open(format!("/proc/self/fd/{}", disk.as_raw_fd()).as_ref(), &times, u64::MAX).unwrap();
        log.origin = Some(HostTime::now());
        let mut output = Output::open(log, false, io::pipe().unwrap()).unwrap();
        let [_, mut program, _] = output.writers().unwrap().map(File::from);
        program.write_all(EVENT).unwrap();

        let mut heard = Vec::new();
        thread::scope(|scope| {
            scope.spawn(|| output.read(false, |at, _, notice| heard.push((at, notice.unwrap()))).unwrap());
            // The mark comes just before the write that stalls.
            while fs::metadata(&times).unwrap().len() == 0 {
                thread::yield_now();
            }
            thread::sleep(SLOW_WRITE);
            program.write_all(EVENT).unwrap();
            platter.read_exact(&mut backlog).unwrap();
        });
        let [(first, _), (second, _)] = &heard[..] else { panic!("{heard:?}") };
        assert!(output.longest_wait >= SLOW_WRITE);
        assert!(*second - *first >= SLOW_WRITE);
    }

    #[test]
    fn events_are_told_from_other_output() {
        let parse = |line: &str| parse_event(line.as_bytes());
        assert_eq!(
            parse(r#"{"id": 7, "event": "deliver", "via": 1}"#),
            Some(Ok(ProgramEvent::Deliver { id: "7".into() }))
        );
        assert_eq!(parse(r#"{"event": "connected", "level": "info"}"#), None);
        assert_eq!(parse("{"), None);
        assert!(matches!(parse(r#"{"event": "deliver"}"#), Some(Err(_))));
        assert!(matches!(parse(r#"{"event": "metric", "name": "x", "value": NaN}"#), Some(Err(_))));
    }
}
