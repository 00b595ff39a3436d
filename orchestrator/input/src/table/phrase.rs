//! Lists of words, written as one string to keep the tables of names short.

/// Whether `word` is anywhere in a phrase or a list of words.
pub(super) fn is_in(words: &str, word: &str) -> bool {
    // A plain loop, since telling a file's format calls this thousands of times.
    let words = words.as_bytes();
    let word = word.as_bytes();
    let mut start = 0;
    while start < words.len() {
        let mut end = start;
        while end < words.len() && !matches!(words[end], b' ' | b'|' | b'\n') {
            end += 1;
        }
        if end - start == word.len() && words[start..end] == *word {
            return true;
        }
        start = end + 1;
    }
    false
}
