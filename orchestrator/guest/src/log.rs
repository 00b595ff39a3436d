//! Completes the guest's event log with what only the host knows.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Write};

use testbed_results::folder::{EVENTS, Folder};
use testbed_results::metrics::{Ending, Event, Failure, Header, Record};

/// Writes the log again with `amend` applied to its first line, and the `warning` before its end. A `failure`
/// becomes the reason for that end, at `now` if the log has none.
pub(super) fn complete(
    folder: &Folder,
    amend: impl Fn(&mut Header),
    mut warning: Option<String>,
    mut failure: Option<Failure>,
    mut now: f64,
) -> io::Result<()> {
    let path = folder.path.join(EVENTS);
    let partial = folder.path.join(format!(".{EVENTS}.partial"));
    let mut old = BufReader::new(File::open(&path)?);
    let mut new = BufWriter::new(File::create(&partial)?);
    let fail = |new: &mut BufWriter<File>, failure, t| {
        [Event::Failure(failure), Event::End { reason: Ending::Failed }]
            .into_iter()
            .try_for_each(|event| new.write_all(&Record { t, event }.to_line()))
    };
    let mut line = Vec::new();
    while old.read_until(b'\n', &mut line)? > 0 && line.ends_with(b"\n") {
        let mut record = Record::parse(&line)?;
        now = now.max(record.t);
        let is_end = matches!(record.event, Event::End { .. });
        if let Some(message) = warning.take_if(|_| is_end) {
            new.write_all(&Record { t: record.t, event: Event::Warning { message } }.to_line())?;
        }
        if let Event::Run(header) = &mut record.event {
            amend(header);
            new.write_all(&record.to_line())?;
        } else if let Some(failure) = failure.take_if(|_| is_end) {
            fail(&mut new, failure, record.t)?;
        } else {
            new.write_all(&line)?;
        }
        line.clear();
    }
    failure.map_or(Ok(()), |failure| fail(&mut new, failure, now))?;
    new.flush()?;
    fs::rename(partial, path)
}
