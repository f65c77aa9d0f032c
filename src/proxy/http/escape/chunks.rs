//! Finds the end of a chunked request body. It follows only what the grammar of RFC 9112 allows,
//! which hyper reads in the same way.

use super::Stage;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Chunks {
    #[default]
    SizeStart,
    Size(u64),
    Extension(u64),
    SizeLf(u64),
    Data(u64),
    DataCr,
    DataLf,
    TrailerStart,
    Trailer,
    TrailerLf,
    LastLf,
}

impl Chunks {
    /// Gives what follows, and how many of the bytes lead to it.
    pub(super) fn pass(mut self, bytes: &[u8]) -> (Stage, usize) {
        let mut at = 0;
        while let Some(&byte) = bytes.get(at) {
            let (next, count) = match self {
                Self::LastLf if byte == b'\n' => return (Stage::RequestLine, at + 1),
                Self::Data(left) => {
                    let count = left.min((bytes.len() - at) as u64);
                    (
                        Some(if count < left { Self::Data(left - count) } else { Self::DataCr }),
                        count,
                    )
                }
                _ => (self.after(byte), 1),
            };
            let Some(next) = next else { return (Stage::Opaque, bytes.len()) };
            (self, at) = (next, at + count as usize);
        }
        (Stage::Chunked(self), at)
    }

    fn after(self, byte: u8) -> Option<Self> {
        let digit = || char::from(byte).to_digit(16).map(u64::from);
        Some(match (self, byte) {
            (Self::SizeStart, _) => Self::Size(digit()?),
            (Self::Size(size) | Self::Extension(size), b'\r') => Self::SizeLf(size),
            (Self::Size(size), b';' | b' ' | b'\t') => Self::Extension(size),
            (Self::Size(size), _) => Self::Size(size.checked_mul(16)? + digit()?),
            (Self::SizeLf(0) | Self::TrailerLf, b'\n') => Self::TrailerStart,
            (Self::SizeLf(size), b'\n') => Self::Data(size),
            (Self::DataCr, b'\r') => Self::DataLf,
            (Self::DataLf, b'\n') => Self::SizeStart,
            (Self::TrailerStart, b'\r') => Self::LastLf,
            (Self::Trailer, b'\r') => Self::TrailerLf,
            (_, b'\n') => return None,
            (Self::Extension(_), _) => self,
            (Self::TrailerStart | Self::Trailer, _) => Self::Trailer,
            _ => return None,
        })
    }
}
