//! Finds the id that follows a marker near the start of a response's body, however that is split.

use memchr::memmem;

/// The marker must lie within this much of the body. The id may run on past it.
const WINDOW_BYTES: usize = 4 << 10;
const MAX_ID_BYTES: usize = 4 << 10;

/// One search, in one body.
#[derive(Default)]
pub(crate) struct MarkerSearch {
    seen: Vec<u8>,
    /// What comes before this in `seen` has been searched.
    position: usize,
    id_start: Option<usize>,
    is_over: bool,
}

fn ends_id(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || br#""'&<;,\"#.contains(byte)
}

impl MarkerSearch {
    /// Takes the next piece, and gives the id once its end has come. That happens at most once.
    pub(crate) fn feed(&mut self, marker: &[u8], piece: &[u8], is_last: bool) -> Option<&[u8]> {
        if self.is_over {
            return None;
        }
        let room = WINDOW_BYTES + MAX_ID_BYTES + 1 - self.seen.len();
        self.seen.extend_from_slice(&piece[..piece.len().min(room)]);
        loop {
            let Some(start) = self.id_start.or_else(|| self.find(marker)) else {
                self.is_over = is_last || self.seen.len() >= WINDOW_BYTES;
                return None;
            };
            let end =
                self.seen[self.position..].iter().position(ends_id).map(|at| self.position + at);
            self.position = end.unwrap_or(self.seen.len());
            let length = self.position - start;
            self.is_over =
                length > MAX_ID_BYTES || length > 0 && end.is_some() || is_last && end.is_none();
            if self.is_over {
                return (1..=MAX_ID_BYTES)
                    .contains(&length)
                    .then(|| &self.seen[start..self.position]);
            }
            // A marker that no id follows is passed over.
            self.id_start = end.is_none().then_some(start);
            end?;
        }
    }

    /// Moves to just behind the next marker.
    fn find(&mut self, marker: &[u8]) -> Option<usize> {
        let window = &self.seen[..self.seen.len().min(WINDOW_BYTES)];
        let found = memmem::find(&window[self.position..], marker)
            .map(|at| self.position + at + marker.len());
        let may_begin_marker = window.len().saturating_sub(marker.len()).max(self.position);
        self.position = found.unwrap_or(may_begin_marker);
        found
    }

    pub(crate) fn is_over(&self) -> bool {
        self.is_over
    }

    /// Whether the last byte so far may be the last of an id.
    pub(crate) fn is_in_id(&self) -> bool {
        !self.is_over && self.id_start.is_some_and(|start| start < self.seen.len())
    }
}

/// Checks that pieces of this size give the same id as a plain search of the whole body.
#[cfg(any(test, fuzzing))]
pub(crate) fn check(marker: &[u8], body: &[u8], size: usize) -> Option<Vec<u8>> {
    let starts = memmem::find_iter(&body[..body.len().min(WINDOW_BYTES)], marker);
    let mut ids = starts.filter_map(|at| body[at + marker.len()..].split(ends_id).next());
    let expected = ids.find(|id| !id.is_empty()).filter(|id| id.len() <= MAX_ID_BYTES);
    let mut search = MarkerSearch::default();
    let pieces = body.chunks(size).map(|piece| (piece, false)).chain([(&[][..], true)]);
    let found: Vec<_> = pieces
        .filter_map(|(it, is_last)| search.feed(marker, it, is_last).map(Vec::from))
        .collect();
    assert!(search.is_over() && found == expected.as_slice());
    expected.map(Vec::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_split_gives_the_same_id() {
        let padded = |count: usize, text: &str| " ".repeat(count) + text;
        for (body, id) in [
            (r#"0{"sid":"","x":{"sid":"a-_1"}}"#.to_owned(), Some("a-_1".to_owned())),
            (r#""si"sid":"abc"#.into(), Some("abc".into())),
            (r#""sid":""#.into(), None),
            (padded(WINDOW_BYTES - 7, r#""sid":"late&"#), Some("late".into())),
            (padded(WINDOW_BYTES - 6, r#""sid":"late&"#), None),
            (format!(r#""sid":"{}""#, "x".repeat(MAX_ID_BYTES + 1)), None),
            (
                padded(WINDOW_BYTES - 7, r#""sid":""#) + &"x".repeat(MAX_ID_BYTES),
                Some("x".repeat(MAX_ID_BYTES)),
            ),
        ] {
            for size in (1..12).chain([4095, 1 << 20]) {
                assert_eq!(
                    check(br#""sid":""#, body.as_bytes(), size),
                    id.clone().map(String::into_bytes)
                );
            }
        }
    }
}
