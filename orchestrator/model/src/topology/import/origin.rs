//! What the user is told of an imported network.

/// How a network was read.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub format: &'static str,
    /// Edge records, as the file has them.
    pub records: usize,
    /// The links that the file has in one direction only, from their first end to their second.
    pub one_way: Vec<usize>,
    /// What was filled in or left out.
    pub(super) notes: Vec<String>,
    /// Notes about delays that the file lacks, which matter unless `defaults` gives one.
    pub(super) delay_notes: Vec<String>,
    /// Notes about choices that could make results wrong, for all links and for those without a delay.
    pub(super) guesses: Vec<String>,
    pub(super) delay_guesses: Vec<String>,
}

impl Origin {
    pub fn describe(&self, has_default_delay: bool) -> impl Iterator<Item = String> {
        let by_default = (has_default_delay
            && !(self.delay_notes.is_empty() && self.delay_guesses.is_empty()))
        .then(|| "links without a delay take that of `defaults`".to_owned());
        let notes =
            self.notes.iter().chain(self.delay_notes.iter().filter(move |_| !has_default_delay)).cloned();
        std::iter::once(format!("read as {}", self.format)).chain(notes).chain(by_default)
    }

    pub fn guesses(&self, has_default_delay: bool) -> impl Iterator<Item = &String> {
        self.guesses.iter().chain(self.delay_guesses.iter().filter(move |_| !has_default_delay))
    }
}
